"""One scan, from files to files: plan, read, fit, write."""
