"""Between curves and images of pixels."""
