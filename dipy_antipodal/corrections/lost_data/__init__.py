"""Find lost, wrapped and absurd values, and keep them from every later step."""
