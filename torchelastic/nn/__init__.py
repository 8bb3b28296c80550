"""Layers that take curves into a network, and give curves out of one."""

from .decoder import CurveDecoder
from .encoder import CurveEncoder

__all__ = ["CurveDecoder", "CurveEncoder"]
