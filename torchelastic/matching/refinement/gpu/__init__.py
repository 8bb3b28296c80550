"""The refinement's Triton kernel. `refinement.py` launches it."""
