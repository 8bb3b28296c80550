"""What the matching's GPU kernels are checked on, and by what they are judged.

The steps import this, so it imports them only when it runs.
"""

from typing import Any

import torch
from torch import Tensor

from ..backends.operation import example_numbers
from ..curves.smoothing import smooth_curves, smoothing_examples
from .pieces import Warp
from .problem import Problem

Example = tuple[Any, ...]
PAIRS = 4
TOLERANCES = 1e-4, 3e-2  # of a squared chord, and of its gradient


def unlike_pairs(n: int) -> list[Example]:
    """Closed and open ones, under two metrics."""
    examples = []
    for given, a in zip(smoothing_examples(n, 2 * PAIRS), (0.25, 0.4), strict=True):
        problem = Problem.of(torch.tensor([a, 1.0], dtype=torch.float64), given[3], True)
        examples.append((*smooth_curves(*given)[0].split(PAIRS), problem))
    return examples


def seeded_pairs(n: int) -> list[Example]:
    from .seeds import find_seeds

    return [(x, y, find_seeds(x, y, problem), problem) for x, y, problem in unlike_pairs(n)]


def matched_pairs(n: int) -> list[Example]:
    from .refinement import refine

    return [
        (x, y, Warp(*refine(x, y, seeds, problem)[:2]), problem, example_numbers(PAIRS))
        for x, y, seeds, problem in seeded_pairs(n)
    ]


def chord_and_gradient(example: Example, refined: tuple[Tensor, ...]) -> list[Tensor]:
    """These, and not the knots, since rival seeds may reach one minimum in any phase."""
    from .slopes import chord_slopes

    x, y, *_, problem = example
    slopes = chord_slopes(x, y, Warp(*refined[:2]), problem, torch.ones_like(refined[2]))
    return [refined[2], torch.cat(slopes[:2], 1).cumsum(1)]


def once_refined(example: Example, seeds: tuple[Tensor, Tensor]) -> list[Tensor]:
    from .refinement import refine

    return chord_and_gradient(example, refine(*example[:2], seeds, example[2]))
