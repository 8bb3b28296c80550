"""Reading and writing outlines. Coordinates always have y upwards."""
