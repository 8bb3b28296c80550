"""Whether labelled groups of shapes differ."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..backends.host import hosted
from ..curves.labels import group_numbers
from ..curves.prepared import Curves
from ..errors import ShapeError, check_count
from ..metric.module import ElasticMetric
from ..progress import progress_bar
from .mean import find_centre
from .space import Space


@dataclass(frozen=True)
class PermutationTest:
    """How far groups' means lie apart, and how often shuffled labels do as well.

    Attributes
    ----------
    statistic : float
        Goodall's F: the variance between groups over that within, each per degree of freedom.
    p_value : float
        At least 1 / (permutations + 1).
    explained : float
        The share of the variance that lies between groups.
    permutations : int

    Examples
    --------
    >>> stars = [te.shapes.star(arms=3 + k % 2, depth=0.3 + k / 100) for k in range(6)]
    >>> te.permutation_test(stars, [0, 1] * 3).explained > 0.9
    True
    """

    statistic: float
    p_value: float
    explained: float
    permutations: int


def _group_numbers(labels: Any, count: int) -> Tensor:
    numbers = group_numbers(labels, count, "labels")
    if not 1 < max(numbers) + 1 < count:
        raise ShapeError(
            "The test needs two or more groups, and a repeat within one; "
            f"these {count} curves have {max(numbers) + 1} labels."
        )
    return torch.tensor(numbers, device="cpu")


@torch.no_grad()
@hosted(has_gpu_kernels=True)
def permutation_test(
    xs: Curves,
    labels: Any,
    metric: ElasticMetric | None = None,
    *,
    permutations: int = 999,
    seed: int = 0,
    n: int = 100,
    rotation: bool = True,
    reflection: bool = False,
    size: bool = False,
    reverse: bool = False,
    progress: bool = True,
) -> PermutationTest:
    """Test whether groups of shapes have different means, by shuffling their labels.

    Shapes are compared as tangent vectors at the mean of them all. That does not depend on the
    labels, so the test is exact, and its time is linear in the shapes.

    Parameters
    ----------
    xs : curves
        One collection.
    labels : sequence
        A group for each curve.
    metric, n, rotation, reflection, size, reverse : optional
        As in `distance`.
    permutations : int
    seed : int
        Of the shuffles. torch's own seed is left alone.
    progress : bool
        Whether runs of over three seconds show a bar.

    Returns
    -------
    PermutationTest

    Raises
    ------
    ShapeError
        For bad curves, missing labels or a single group.

    Examples
    --------
    >>> stars = [te.shapes.star(arms=3 + k % 2, depth=0.3 + k / 100) for k in range(16)]
    >>> te.permutation_test(stars, [0, 1] * 8).p_value < 0.01
    True
    """
    check_count("permutations", permutations, 1)
    check_count("seed", seed, 0)
    space = Space.of(metric, (xs,), n, rotation, reflection, size, reverse)
    shapes = space.collection(xs, "xs")
    groups = _group_numbers(labels, len(shapes))
    with progress_bar("test", progress) as bar:
        base = find_centre(space, shapes, bar=bar).spline
        vectors = torch.cat(
            [space.log(base, shapes[block]).cpu() for block in space.blocks(len(shapes), bar)]
        )
    vectors = vectors - vectors.mean(0)
    if len(vectors) < vectors.shape[1]:  # the same lengths and angles, in fewer columns
        vectors = torch.linalg.qr(vectors.T, mode="r").R.T.contiguous()
    sizes, generator = groups.bincount(), torch.Generator().manual_seed(seed)

    def between(members: Tensor) -> float:
        sums = vectors.new_zeros(len(sizes), vectors.shape[1]).index_add_(0, members, vectors)
        return (sums.square().sum(1) / sizes).sum().item()

    observed, total = between(groups), vectors.square().sum().item()
    shuffles = (
        torch.randperm(len(groups), generator=generator, device="cpu") for _ in range(permutations)
    )
    slack = 1e-10 * total + 1e-18  # ties count, however they round
    as_large = sum(between(groups[order]) >= observed - slack for order in shuffles)
    within = max(total - observed, slack) / (len(groups) - len(sizes))
    statistic = observed / (len(sizes) - 1) / within
    return PermutationTest(
        statistic, (as_large + 1) / (permutations + 1), observed / (total + slack), permutations
    )
