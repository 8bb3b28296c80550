"""The three steps of a match, each as an `Operation` that picks its torch, CPU or GPU version.

`find_seeds` searches globally, `refine` moves its seeds to a minimum, and `chord_gradient`
differentiates the cost there. They are declared together because the check of one's GPU kernel runs
the others: seeds can only be judged by the minimum that they lead to.
"""

from typing import Any

import torch
from torch import Tensor

from ..backends.first_calls import Effort, in_batches
from ..backends.operation import GpuVersion, Operation, example_numbers, is_plane
from ..curves.splines.reference import resolution, smooth_curves, smoothing_examples
from .constants import KNOTS_PER_ROD
from .cost import gradient as cost
from .cost.reference import Warp
from .options import Options, suits_gpu
from .refinement import reference as refinement
from .search import reference as search

Example = tuple[Any, ...]
_PAIRS = 4
_TOLERANCES = 1e-4, 3e-2  # of a squared chord, and of its gradient


def unlike_pairs(n: int) -> list[Example]:
    """Closed and open ones, under the default metric and one that measures arcs in part."""
    examples = []
    for given, a in zip(smoothing_examples(n, 2 * _PAIRS), (0.25, 2.0), strict=True):
        options = Options.of(torch.tensor([a, 1.0], dtype=torch.float64), given[3], True)
        examples.append((*smooth_curves(*given)[0].split(_PAIRS), options))
    return examples


def _seeded_pairs(n: int) -> list[Example]:
    return [(x, y, find_seeds(x, y, options), options) for x, y, options in unlike_pairs(n)]


def _matched_pairs(n: int) -> list[Example]:
    return [
        (x, y, Warp(*refine(x, y, seeds, options)[:2]), options, example_numbers(_PAIRS))
        for x, y, seeds, options in _seeded_pairs(n)
    ]


def _chord_and_gradient(example: Example, refined: tuple[Tensor, ...]) -> list[Tensor]:
    """These are compared, and not the knots, since rival seeds reach one minimum in any phase."""
    x, y, *_, options = example
    knots, rotation, chord, _ = refined
    grad_x, grad_y, _ = chord_gradient(x, y, Warp(knots, rotation), options, torch.ones_like(chord))
    return [chord, torch.cat([grad_x, grad_y], 1).cumsum(1)]


def _once_refined(example: Example, seeds: tuple[Tensor, Tensor]) -> list[Tensor]:
    x, y, options = example
    return _chord_and_gradient(example, refine(x, y, seeds, options))


find_seeds = Operation(
    search.find_seeds,
    search.find_seeds_on_cpu,
    GpuVersion(
        "matching.search.gpu.search.find_seeds",
        unlike_pairs,
        lanes=lambda x, *_: 2 * KNOTS_PER_ROD * resolution(x),
        takes=suits_gpu,
        measures=_once_refined,
        tolerance=_TOLERANCES,
        misses=1,
    ),
    effort=Effort(6.0, in_batches(0.08, 0.025)),
)
refine = Operation(
    refinement.refine,
    refinement.refine_on_cpu,
    GpuVersion(
        "matching.refinement.gpu.refinement.refine",
        _seeded_pairs,
        lanes=lambda x, y, seeds, _: 2 * (seeds[0].shape[-1] - 1),
        takes=suits_gpu,
        measures=_chord_and_gradient,
        tolerance=_TOLERANCES,
        misses=1,
    ),
    effort=Effort(5.0, in_batches(0.1, 0.008)),
)
chord_gradient = Operation(
    cost.chord_gradient,
    cost.chord_gradient_on_cpu,
    GpuVersion(
        "matching.cost.gpu.chord_gradient",
        _matched_pairs,
        lanes=lambda x, y, warp, *_: warp.knots.shape[-1],
        takes=is_plane,
        tolerance=1e-6,
    ),
)
