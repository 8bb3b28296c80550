"""What the kernels do across the lanes of a block."""
