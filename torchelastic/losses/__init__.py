"""Training losses, each with its own search and value."""
