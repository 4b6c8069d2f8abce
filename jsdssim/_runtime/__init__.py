"""The machine that the work runs on: its memory, its threads and compiled programs."""
