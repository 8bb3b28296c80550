"""The moves of the warp search, and its coarse-to-fine schedule.

A step (p, q) crosses p rods of the first curve and q of the second. Grid lines cut it into
pieces that each lie in one cell. Pieces are listed from the step's end back to its start.
"""

import functools
import itertools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

SHORT, LONG, LONGEST = 3, 6, 16  # a pass uses the steps no longer than one of these
_COPRIME = [s for s in itertools.product(range(1, LONG + 1), repeat=2) if math.gcd(*s) == 1]
# Alike shapes need slopes nearer 1 than 5/6, or their distance comes out several percent high.
_GENTLE = [(8, 9), (9, 8), (15, 16), (16, 15)]
STEPS = [(0, 1), (1, 0), *sorted(_COPRIME, key=max), *_GENTLE]
UNREACHABLE = 1e30


class Piece(NamedTuple):
    up: int  # its cell, counted back from the step's end
    left: int
    first: float  # how much of a rod it covers on each curve
    second: float
    leaves_row: bool
    leaves_column: bool
    ends_step: bool

    @property
    def weight(self) -> float:
        return math.sqrt(self.first * self.second)


def pieces_of(p: int, q: int) -> list[Piece]:
    cuts = sorted({Fraction(k, size) for size in (p, q) if size for k in range(size + 1)})
    pieces = []
    for begin, end in itertools.pairwise(cuts):
        rods, shares = (int(begin * p) + 1, int(begin * q) + 1), end - begin
        finishes = p > 0 and (end * p).denominator == 1, q > 0 and (end * q).denominator == 1
        pieces.append(Piece(*rods, float(shares * p), float(shares * q), *finishes, end == 1))
    return pieces


def stretch_cost(p: int, q: int) -> float:
    """What a step costs between parallel tangents."""
    return (math.sqrt(p) - math.sqrt(q)) ** 2 / 2


_BY_STEP = [pieces_of(*step) for step in STEPS]
_PIECES = [piece for pieces in _BY_STEP for piece in pieces]
FIRST_PIECE = np.cumsum([0] + [len(pieces) for pieces in _BY_STEP[:-1]])
SPANS = np.array([(piece.first, piece.second) for piece in _PIECES])
MOVES = np.array([(p.leaves_row, p.leaves_column, p.ends_step) for p in _PIECES], dtype=np.int64)

OPEN_SEEDS = 8  # rotations tried on open curves


class Pass(NamedTuple):
    size: int  # rods on each curve
    keep: int  # how many of the previous pass's candidates go on
    reach: int  # half-width of the band round a candidate's warp, in the previous pass's rods
    longest: int
    apart: int  # candidates within this many thousandths of a turn, in rotation and slide, are one
    adds_rigid: bool = False  # whether the best rigid fit joins the candidates here


@functools.cache
def schedule(n: int) -> tuple[Pass, ...]:
    """Every start point is tried on the coarsest grid; ever fewer go on to finer ones.

    The sizes trade time against the misses that tests/matching/test_accuracy.py counts beside an
    exhaustive search.
    """
    coarse = min(n, 23)
    passes = [Pass(coarse, coarse, coarse, SHORT, 0), Pass(min(n, 47), 12, 4, SHORT, 20)]
    size, keep = 100, 10
    while size * 1.5 < n:
        passes.append(Pass(size, keep, 6, SHORT, 10))
        size, keep = size * 2, 6
    finish = (Pass(n, keep, 6, SHORT, 10, True), Pass(n, 3, 8, LONG, 20), Pass(n, 1, 3, LONGEST, 0))
    return *passes, *finish
