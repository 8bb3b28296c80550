"""Statistics of shapes, in the flat coordinates that the correspondence gives near a base."""
