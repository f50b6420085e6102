"""Find and remove changes of the scanner's gain."""
