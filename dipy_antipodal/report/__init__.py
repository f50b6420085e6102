"""What pages are made of: HTML, planes through an image, and shared figures."""
