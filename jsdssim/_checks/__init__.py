"""What input must be, checked where it enters."""
