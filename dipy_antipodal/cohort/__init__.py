"""Many scans: finding, pairing, resuming, running, summing up."""
