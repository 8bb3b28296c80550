"""The Karcher mean and the median: the spline that centre.py finds, made into polygons."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..backends.host import hosted
from ..curves.angles import close, vertices
from ..curves.arithmetic import root
from ..curves.directions import closed_up, polygon_of
from ..curves.inputs import Numbers, as_tensor
from ..curves.prepared import Curves, Splines, as_rods
from ..errors import ShapeError, check_count
from ..matching.arcs import arc_share, paced_places
from ..matching.cost.reference import Pieces, Warp, cut_pieces
from ..matching.tangent import reference as tangent
from ..metric.module import ElasticMetric
from ..progress import progress_bar
from .centre import DEFAULT_TOLERANCE, Guess, find_centre, stepped
from .space import Space

_BENDINGS = 3
_BALANCING_STEPS = 4


@dataclass(frozen=True)
class KarcherMean:
    """The result of `karcher_mean`: the average of a collection of shapes.

    Attributes
    ----------
    curve : Tensor
        The mean, as a polygon of n equal sides. It is centred, and of unit length unless
        `size=True`.
    distances : Tensor
        The distance from `curve` to each of the N inputs, in the order given.
    aligned : Tensor
        `(N, *curve.shape)`: the inputs turned and scaled onto `curve`. Point k of each goes with
        its point k.
    outline : Tensor
        The same shape with 4n points, which keep sharp corners better than n sides can.
    history : Tensor
        What `outline` minimises, from the first guess on: the weighted sum of squared distances,
        or of distances for a median. If no step improves on one of the inputs, the sum is that
        input's, and `outline` is its `exp` of 0.
    iterations : int
        The number of times that it found a lower sum.
    converged : bool
        Whether it met its tolerance.

    Examples
    --------
    >>> te.karcher_mean([te.shapes.circle(), te.shapes.star()]).aligned.shape
    torch.Size([2, 100, 2])
    """

    curve: Tensor
    distances: Tensor
    history: Tensor
    iterations: int
    converged: bool
    # Release 0.1's saved means have neither.
    aligned: Tensor | None = None
    outline: Tensor | None = None


def outline_of(space: Space, centre: Splines) -> Tensor:
    return space.exp(centre, centre.lengths.new_zeros(tangent.dimension(centre.controls)))


def _measured_outline(space: Space, guess: Guess) -> Tensor:
    """The very polygon whose sum was measured, since smoothing it again would raise that.

    It is rolled to start where `rods_of` does.
    """
    redrawn = outline_of(space, guess.spline)
    if guess.outline is None:
        return redrawn
    start = int((guess.outline - redrawn[0]).norm(dim=-1).argmin()) if space.closed else 0
    return guess.outline.roll(-start, 0)


def _pointed(angles: Tensor | None, pieces: Pieces, closed: bool) -> Tensor:
    """The polygon whose rods point as their partners do."""
    if pieces.partners is not None:
        return polygon_of(closed_up(pieces.partners) if closed else pieces.partners, closed)
    assert angles is not None
    return vertices(close(angles + pieces.gaps) if closed else angles + pieces.gaps, closed)


def rods_of(space: Space, centre: Splines) -> Tensor:
    """The polygon of n equal rods that is nearest a spline, from its own canonical start."""
    n, closed, outline = space.n, space.closed, outline_of(space, centre)
    phases = [outline.roll(-k, 0) for k in range(tangent.POINTS_PER_ROD if closed else 1)]
    polygons = tangent.as_equal_rods(torch.stack(phases), n, closed)
    marks = torch.linspace(0, 1, n + 1, dtype=outline.dtype, device=outline.device)
    scale, tried, costs = centre.lengths if space.size else 1.0, [], []
    for _ in range(_BENDINGS):  # rods cut corners, so each is turned to where it should point
        angles = as_rods(polygons, n, closed, "mean").angles if outline.shape[-1] == 2 else None
        if angles is None:
            tried.append(polygons / tangent.perimeter(polygons, closed)[:, None, None])
        else:
            tried.append(vertices(angles, closed))
        first, found = space.match(space.splines(tried[-1], "mean"), centre)
        costs.append(found.chord)
        rho = space.metric(first).rho()
        places = paced_places(first, marks.expand(len(polygons), -1), arc_share(rho))
        knots = torch.stack([places, tangent.partners(found.warp.knots, places, closed)], -2)
        warp = Warp(knots, found.warp.rotation)
        pieces = cut_pieces(found.source, found.target, warp, closed, rho)
        polygons = _pointed(angles, pieces, closed)
    return torch.cat(tried)[torch.cat(costs).argmin()] * scale


def _midway(space: Space, guess: Guess, pair: Splines) -> Guess:
    """Even out the distances to two shapes, whose mean is their midpoint.

    The sum of squares is nearly flat along the path between them, so resampling can tilt it.
    """
    tried = []
    for _ in range(_BALANCING_STEPS):
        rods = space.splines(rods_of(space, guess.spline), "mean")
        (near, far), order = root(space.squares(rods[None], pair)[0]).sort()
        tried.append((float(far - near), guess))
        if far - near < 0.02 * far + 1e-6:
            break
        toward = space.log(guess.spline, pair[order[1]])
        guess = stepped(space, guess.spline, toward * (far - near) / (2 * far))
    return min(tried, key=lambda trial: trial[0])[1]


def _as_weights(weights: Any, shapes: Splines) -> Tensor | None:
    if weights is None:
        return None
    values = as_tensor(weights, "weights").to(shapes.lengths)
    is_sound = values.isfinite().all() and (values >= 0).all() and values.any()
    if values.shape != shapes.batch or not is_sound:
        raise ShapeError(f"weights must be {len(shapes)} finite numbers of at least 0, not all 0.")
    return values


@torch.no_grad()
@hosted(has_gpu_kernels=True)
def karcher_mean(
    xs: Curves,
    metric: ElasticMetric | None = None,
    *,
    n: int = 100,
    rotation: bool = True,
    reflection: bool = False,
    size: bool = False,
    reverse: bool = False,
    weights: Numbers | None = None,
    median: bool = False,
    max_iterations: int = 100,
    tolerance: float = DEFAULT_TOLERANCE,
    progress: bool = True,
) -> KarcherMean:
    """Find the average shape: a local minimum of the sum of squared distances to `xs`.

    It starts from a central input, or for over 200 curves from the means of samples. Varied shapes
    have many local minima, whose sums can differ by a tenth, so one more curve may lead to another.
    It does not depend on the curves' order, and carries no gradient.

    Parameters
    ----------
    xs : curves
        One collection: `(N, points, d)`, a list or an `Outlines`.
    metric, n, rotation, reflection, size, reverse : optional
        These mean what they do in `distance`.
    weights : numbers, optional
        How much each curve counts. Give N numbers of at least 0. Their scale does not matter.
    median : bool
        Whether to minimise the sum of the distances themselves, which outliers sway less.
    max_iterations : int
        The most steps to take before giving up.
    tolerance : float
        It has converged when eight more steps would not lower the sum by this share of it, which
        it checks by taking them. If none is given for over 500 curves, it saves those steps, and
        stops after one that gains under 1%. Eight more then gain a few tenths of a per cent, and
        seldom over 1%.
    progress : bool
        Whether runs of over three seconds show a bar.

    Returns
    -------
    KarcherMean

    Raises
    ------
    ShapeError
        If a curve, an option or the weights are bad.

    Warns
    -----
    ConvergenceWarning
        If it stops at `max_iterations`.

    Examples
    --------
    >>> ellipses = [te.shapes.ellipse(aspect=aspect) for aspect in (1.5, 2, 2.7)]
    >>> mean = te.karcher_mean(ellipses)
    >>> te.distance(mean.curve, te.shapes.ellipse(aspect=2)) < 0.01
    tensor(True)
    """
    check_count("max_iterations", max_iterations, 0)
    if not 0 < tolerance < 1:
        raise ShapeError(f"tolerance must be between 0 and 1, not {tolerance!r}.")
    space = Space.of(metric, (xs,), n, rotation, reflection, size, reverse)
    shapes = space.collection(xs, "xs")
    shares = _as_weights(weights, shapes)
    with progress_bar("mean", progress) as bar:
        power = 1 if median else 2
        centre, history, converged = find_centre(
            space, shapes, shares, power, max_iterations, tolerance, bar=bar
        )
        if len(shapes) == 2 and (shares is None or shares[0] == shares[1]):
            centre = _midway(space, centre, shapes)
        curve = rods_of(space, centre.spline)
        template, squares, aligned = space.splines(curve, "mean"), [], []
        for block in space.blocks(len(shapes), bar):
            first, found = space.match(template, shapes[block])
            squares.append(space.square(template, shapes[block], found))
            given = first, shapes.controls[block], found, space.metric(first)
            points = tangent.corresponding_points(*given)
            aligned.append(points * shapes.lengths[block, None, None] if size else points)
    outline = _measured_outline(space, centre)
    values = curve, root(torch.cat(squares)), torch.stack(history), torch.cat(aligned), outline
    curve, distances, sums, points, outline = (value.to(shapes.dtype) for value in values)
    return KarcherMean(curve, distances, sums, len(history) - 1, converged, points, outline)
