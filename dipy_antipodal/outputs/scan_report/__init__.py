"""A scan's report: the page, and the pictures of the fit."""
