"""Pure mathematics on arrays: bases, ring geometry, placement, the transform."""
