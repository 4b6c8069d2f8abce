"""The neighbourhood engine, whose cost is linear in the number of nodes."""
