"""The three steps of a match, each as an `Operation` that picks its torch, CPU or GPU version.

`find_seeds` searches globally, `refine` moves its seeds to a minimum, and `chord_gradient`
differentiates the cost there. They are declared together because the check of one's GPU kernel runs
the others: seeds can only be judged by the minimum that they lead to.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends.first_calls import Effort, in_batches
from ..backends.launch import launch
from ..backends.operation import GpuVersion, Operation, example_numbers, is_plane
from ..curves.splines.dispatch import smooth_curves, smoothing_examples
from ..curves.splines.reference import resolution
from .constants import KNOTS_PER_ROD
from .cost import gradient as cost
from .cost.reference import Warp, rotation_shape
from .options import Options, pins_of, suits_gpu
from .refinement import reference as refinement
from .search import reference as search
from .search.constants import SEEDS, schedule

Example = tuple[Any, ...]
_PAIRS = 4
_TOLERANCES = 1e-4, 3e-2  # of a squared chord, and of its gradient


def _seeds_on_cpu(x: Tensor, y: Tensor, options: Options) -> tuple[Tensor, Tensor]:
    from .search.cpu.search import find_seeds as kernel

    pairs, n = len(x), resolution(x)
    knots = x.new_empty(pairs, SEEDS, 2, KNOTS_PER_ROD * n + 1)
    rotations = x.new_empty(pairs, SEEDS, math.prod(rotation_shape(x)))
    passes = np.array(schedule(n, options.regime, options.closed, x.shape[-1] > 2))
    given = (x.flatten(1), y.flatten(1)), passes, options.plain(), pins_of(options, x)
    launch(kernel, pairs, min(160_000 // n**2, pairs // 4), *given, (knots, rotations))
    return knots, rotations.view(pairs, SEEDS, *rotation_shape(x))


def _refine_on_cpu(x: Tensor, y: Tensor, seeds: Any, options: Options) -> refinement.Refined:
    from .refinement.cpu.refinement import refine as kernel

    pairs, knots, fields = len(x), seeds[0].shape[-1], math.prod(rotation_shape(x))
    found = x.new_empty(pairs, 2, knots), x.new_empty(pairs, fields), x.new_empty(pairs)
    given = (x.flatten(1), y.flatten(1)), (seeds[0], seeds[1].reshape(*seeds[0].shape[:2], fields))
    settings, codes = (options.plain(), pins_of(options, x)), x.new_empty(pairs, dtype=torch.int64)
    launch(kernel, pairs, min(3200 // knots, pairs // 8), *given, *settings, (*found, codes))
    return found[0], found[1].view(pairs, *rotation_shape(x)), found[2], codes


def _gradient_on_cpu(x: Tensor, y: Tensor, warp: Warp, options: Options, factors: Tensor) -> Any:
    from .cost import cpu, cpu_space

    grad_splines, grad_log_rho = x.new_zeros(2, *x.shape), x.new_zeros(len(x))
    warps = warp.knots, warp.rotation[..., None].flatten(1)
    given = (x.flatten(1), y.flatten(1)), warps, (*options.plain()[:2], x.shape[-1]), factors
    kernel = (cpu if is_plane(x) else cpu_space).chord_gradient
    grain = 12_800 // warp.knots.shape[-1]
    launch(kernel, len(x), grain, *given, (grad_splines.flatten(2), grad_log_rho))
    return grad_splines[0], grad_splines[1], grad_log_rho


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
    _seeds_on_cpu,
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
    _refine_on_cpu,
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
    _gradient_on_cpu,
    GpuVersion(
        "matching.cost.gpu.chord_gradient",
        _matched_pairs,
        lanes=lambda x, y, warp, *_: warp.knots.shape[-1],
        takes=is_plane,
        tolerance=1e-6,
    ),
)
