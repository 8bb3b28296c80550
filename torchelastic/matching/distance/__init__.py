"""From pairs of curves to distances and their gradients. Start at `reference.py`."""
