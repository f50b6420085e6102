"""Find bad slices, and put predictions in their place."""
