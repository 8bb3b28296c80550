"""Prints the Triton that goes with the installed torch, for pip. A CPU build does not name it."""

import importlib.metadata
import sys

PAIRS = {
    "2.6": "3.2.0",
    "2.7": "3.3.1",
    "2.8": "3.4.0",
    "2.9": "3.5.1",
    "2.10": "3.6.0",
    "2.11": "3.6.0",
    "2.12": "3.7.0",
    "2.13": "3.7.1",
    "2.14": "3.8.0",
}

named = [own for own in importlib.metadata.requires("torch") if own.startswith("triton")]
release = ".".join(importlib.metadata.version("torch").split(".")[:2])
if not named and release not in PAIRS:
    sys.exit(f"Add the Triton of torch {release} to {__file__}.")
print(named[0] if named else f"triton=={PAIRS[release]}")
