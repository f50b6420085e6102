"""Hold the aligned volumes against each other, and against the table."""
