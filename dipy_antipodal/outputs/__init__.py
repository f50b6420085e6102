"""Each kind of file that a fit writes."""
