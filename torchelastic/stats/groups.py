"""Whether labelled groups of shapes differ."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..backends.host import device_of, moved, work_device
from ..curves.labels import Column, group_numbers, in_order_of
from ..curves.outlines import Outlines
from ..curves.prepared import Curves, Splines
from ..errors import ShapeError, check_count
from ..matching.tangent.reference import dimension
from ..metric.module import ElasticMetric
from ..progress import progress_bar
from .centre import base_or_mean
from .linear import Design, Responses, test_terms
from .space import Space


@dataclass(frozen=True)
class PermutationTest:
    """The result of `permutation_test`: how far groups' means lie apart, and if that is chance.

    Attributes
    ----------
    statistic : float
        Goodall's F: the variance between groups over that within, each per degree of freedom.
    p_value : float
        The share of shuffles that part the groups as well. It is at least 1 / (permutations + 1).
    explained : float
        The share of the variance that lies between groups.
    permutations : int
        The number of shuffles.

    Examples
    --------
    >>> star = te.shapes.star
    >>> stars = [star(arms=3 + k % 2, depth=0.3 + k / 100) for k in range(6)]
    >>> te.permutation_test(stars, [0, 1] * 3).explained > 0.9
    True
    """

    statistic: float
    p_value: float
    explained: float
    permutations: int


def numbered(labels: Any, count: int, name: str) -> Tensor:
    return torch.tensor(group_numbers(labels, count, name), device="cpu")


def names_of(xs: Curves) -> list[str] | None:
    return xs.names if isinstance(xs, Outlines) else None


def check_design(blocks: Any, specimens: Any, permutations: int, seed: int, count: int) -> Design:
    check_count("permutations", permutations, 1)
    check_count("seed", seed, 0)
    in_blocks = None if blocks is None else numbered(blocks, count, "blocks")
    of_specimens = None if specimens is None else numbered(specimens, count, "specimens")
    return Design(in_blocks, of_specimens, int(permutations), int(seed))


def working_collection(space: Space, xs: Curves) -> Splines:
    """On the device that is to do the work."""
    return space.collection(moved(xs, work_device(device_of([xs]), True)), "xs")


def tangent_vectors(
    space: Space, shapes: Splines, base: Curves | None, progress: bool
) -> tuple[Splines, Tensor]:
    """The base, by default the shapes' mean, and their vectors there, on the CPU."""
    with progress_bar("tangent vectors", progress) as bar:
        origin = base_or_mean(space, shapes, base, bar)
        width = dimension(origin.controls)
        vectors = torch.empty(len(shapes), width, dtype=torch.float64, device="cpu")
        for block in space.blocks(len(shapes), bar):
            vectors[block] = space.log(origin, shapes[block]).cpu()
    return origin, vectors


@torch.no_grad()
def permutation_test(
    xs: Curves,
    labels: Column,
    metric: ElasticMetric | None = None,
    *,
    blocks: Column | None = None,
    specimens: Column | None = None,
    permutations: int = 999,
    seed: int = 0,
    base: Curves | None = None,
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
        The outlines, as a stack, a list or an `Outlines`.
    labels : sequence
        The group that each curve belongs to.
    metric, n, rotation, reflection, size, reverse : optional
        These mean what they do in `distance`.
    blocks : sequence, optional
        The block that each curve belongs to, such as its site or plate. Labels are shuffled only
        within a block.
    specimens : sequence, optional
        What each curve was traced from. Curves of one specimen count as one, unless their labels
        differ, as before and after a treatment; those are then compared within specimens.
    permutations : int
        The number of shuffles.
    seed : int
        The seed of the shuffles. torch's own seed is left alone.
    base : curve, optional
        Where to take the tangent vectors, if the mean is known already.
    progress : bool
        Whether runs of over three seconds show a bar.

    Returns
    -------
    PermutationTest

    Raises
    ------
    ShapeError
        If a curve is bad, a label is missing, or there is only one group.

    Examples
    --------
    >>> star = te.shapes.star
    >>> stars = [star(arms=3 + k % 2, depth=0.3 + k / 100) for k in range(16)]
    >>> te.permutation_test(stars, [0, 1] * 8).p_value < 0.01
    True
    """
    space = Space.of(metric, (xs,), n, rotation, reflection, size, reverse)
    shapes = working_collection(space, xs)
    given = {"labels": labels, "blocks": blocks, "specimens": specimens}
    labels, blocks, specimens = (
        in_order_of(names_of(xs), column, what) for what, column in given.items()
    )
    groups, count = numbered(labels, len(shapes), "labels"), len(shapes)
    if not 1 < (kinds := int(groups.max()) + 1) < count:
        raise ShapeError(
            "The test needs two or more groups, and a repeat within one; "
            f"these {count} curves have {kinds} labels."
        )
    design = check_design(blocks, specimens, permutations, seed, count)
    responses = Responses.of_vectors(tangent_vectors(space, shapes, base, progress)[1])
    terms = {"labels": torch.nn.functional.one_hot(groups).double()}
    tested = test_terms(responses, terms, {"labels": []}, design)[0]["labels"]
    if math.isnan(tested.p_value):
        raise ShapeError(
            "The labels are constant within each block, so no shuffle can change them. "
            "If the blocks are the groups' replicates, pass them as specimens."
        )
    explained = tested.sum_sq / (float(responses.sum_sq(responses.values)) + 1e-18)
    return PermutationTest(tested.statistic, tested.p_value, explained, permutations)
