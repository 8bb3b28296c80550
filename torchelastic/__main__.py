"""`python -m torchelastic`, which is what torchrun needs."""

from torchelastic.experiments.app import main

main()
