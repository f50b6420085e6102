"""What is asked for, and the one loader of paths, images and arrays."""
