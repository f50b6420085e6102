"""Plots and the HTML page. Importing a module here may import matplotlib."""
