"""The entry points that compare curves, and their options."""
