"""Curves as smooth splines, which the matching works on."""
