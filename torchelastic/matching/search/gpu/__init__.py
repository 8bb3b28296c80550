"""The search's Triton kernels. `search.py` launches them."""
