"""Curves as angles, and the elastic metric on them."""
