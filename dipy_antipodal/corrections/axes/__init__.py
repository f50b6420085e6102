"""Hold the gradient table's axes against the anatomy."""
