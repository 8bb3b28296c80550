"""What every Triton kernel uses: declaring and launching it, and moving values between lanes.

A kernel reads what it has written to global memory only after a `barrier`. docs/architecture.md
lists the other rules that keep compiled code right.
"""
