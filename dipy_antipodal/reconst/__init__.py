"""The model, its fit, operators, noise and ODFs. No files."""
