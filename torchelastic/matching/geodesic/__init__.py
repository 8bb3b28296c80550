"""The geodesic along a correspondence. Start at `path.py`."""
