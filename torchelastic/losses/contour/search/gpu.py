"""Gives each predicted vertex a point on the target, in Triton.

The method is explained, and written in plain torch, in reference.py.
"""

from typing import Any, TypeAlias

import torch
import triton.language as tl
from torch import Tensor

from ....backends.gpu import jit, lanes
from ....backends.gpu.jit import Pointer, Scalar, Several, barrier, helper, kernel
from ....backends.gpu.lanes import INFINITY, PI, TAU, atan2, first_where, program, wrapped
from ....curves.start.gpu import FAULT, X, Y, empty_tables
from ....matching.search import constants as search_constants
from .. import constants
from .gpu_marks import (
    ANGLE,
    CLOSED,
    DIRECTION,
    EDGES,
    FIRST_MARK,
    FRAME,
    GUIDE,
    LENGTH,
    ORIGIN,
    PLAN,
    RADIUS,
    VERTEX,
    WEIGHT,
    Contours,
    Layout,
    lay_out,
    mark_at,
    marks_of,
    tabulate_targets,
    vertices_of,
)

# A Triton kernel may read a global only as a constexpr.
CORNER_CHARGE = tl.constexpr(constants.CORNER_CHARGE)
HALF_TURN_COSINE = tl.constexpr(constants.HALF_TURN_COSINE)
JUMPS = tl.constexpr(constants.JUMPS)
MARKS_PER_EDGE = tl.constexpr(constants.MARKS_PER_EDGE)
SHORT_EDGE = tl.constexpr(constants.SHORT_EDGE)
UNREACHABLE = tl.constexpr(search_constants.UNREACHABLE)

_SCRATCH = 2**28  # bytes
Pair: TypeAlias = Several  # its marks, its vertices, their edges, whether closed, and the reach
Attempt: TypeAlias = Several  # the first vertex, its mark and the direction


@helper
def _span(vertex: Pointer) -> tuple[Scalar, Scalar]:
    """How many marks the guide gives an edge, and the fewest that it may take."""
    span = (tl.load(vertex + VERTEX + GUIDE) - tl.load(vertex + GUIDE)).to(tl.int32)
    return span, tl.maximum(span - JUMPS // 2, 0)


@helper
def _best_path(
    pair: Pair,
    attempt: Attempt,
    pinned: Scalar,
    distances: Several,
    choices: Pointer,
    BAND: tl.constexpr,
) -> tuple[Scalar, Scalar]:
    """Write each node's best jump. Gives the best score, and its last node."""
    marks, vertices, edges, closed, reach = pair
    first, origin, direction = attempt
    turn, elastic, pull = distances
    count, short, d = edges * MARKS_PER_EDGE, 1.0 / edges * SHORT_EDGE, tl.arange(0, BAND)
    scores, guide = tl.where((d == reach) | (~pinned & (d < 2 * reach)), 1.0, UNREACHABLE), 0
    for step in range(edges):
        vertex = vertices + (first + step) % edges * VERTEX
        span, least = _span(vertex)
        angle = tl.load(vertex + ANGLE)
        weight = tl.load(vertex + WEIGHT) * elastic
        guide = guide + span
        place = origin + direction * (guide + d - reach)
        end = mark_at(marks, place, count, closed)
        x, y = tl.load(end + X).to(tl.float32), tl.load(end + Y).to(tl.float32)
        right, above = x - tl.load(vertex + VERTEX + X), y - tl.load(vertex + VERTEX + Y)
        penalty = pull * tl.sqrt(right * right + above * above)
        best = tl.full([BAND], UNREACHABLE, tl.float32)
        for tag in range(JUMPS):
            start = mark_at(marks, place - direction * (least + tag), count, closed)
            across = x - tl.load(start + X).to(tl.float32)
            up = y - tl.load(start + Y).to(tl.float32)
            length = tl.sqrt(across * across + up * up)
            gap = wrapped(atan2(up, across) * (1 / TAU) - angle) * turn
            square = tl.minimum(gap * gap, PI * PI)
            fall = square * HALF_TURN_COSINE.value[2] + HALF_TURN_COSINE.value[1]
            fall = (fall * square + HALF_TURN_COSINE.value[0]) * square
            source = d + span - least - tag
            is_within = (source >= 0) & (source < BAND)
            before = tl.where(is_within, tl.gather(scores, source & (BAND - 1), 0), UNREACHABLE)
            edge_root = length * tl.rsqrt(tl.maximum(length, short))
            gain = (1 - fall) * weight + edge_root * elastic * (CORNER_CHARGE / 2)
            best = tl.maximum(best, lanes.tagged(before - penalty + gain * edge_root, tag))
        scores = tl.where(d < 2 * reach, best, UNREACHABLE)
        tl.store(choices + step * BAND + d, (best.to(tl.int32, bitcast=True) & 15).to(tl.int8))
    last = tl.where(
        pinned, reach, tl.minimum(first_where(scores == tl.max(scores), d), 2 * reach - 1)
    )
    return tl.sum(tl.where(d == last, scores, 0.0)), last


@helper
def _trace(
    pair: Pair,
    attempt: Attempt,
    last: Scalar,
    choices: Pointer,
    frame: Pointer,
    matched: Pointer,
    is_best: Scalar,
    BAND: tl.constexpr,
) -> Scalar:
    """Walk back along the jumps, and write the marks if they are the best. Gives the middle one."""
    marks, vertices, edges, closed, reach = pair
    first, origin, direction = attempt
    count = edges * MARKS_PER_EDGE
    guide, d, middle = count + 0, last + 0, origin + 0
    for back in range(edges + 1):
        step, place = edges - back, origin + direction * (guide + d - reach)
        middle = tl.where(step == edges // 2, place, middle)
        mark = mark_at(marks, place, count, closed)
        at = matched + 2 * ((first + step) % (edges + 1 - closed))
        for axis in tl.static_range(2):
            point = tl.load(frame + ORIGIN + axis) + tl.load(frame + LENGTH) * tl.load(mark + axis)
            tl.store(at + axis, point, is_best & (step <= edges - closed))
        span, least = _span(vertices + (first + step + edges - 1) % edges * VERTEX)
        jump = least + tl.load(choices + (step - 1) * BAND + d, step > 0, 0)
        guide, d = guide - span, tl.minimum(tl.maximum(d + span - jump, 0), 2 * reach - 1)
    return middle


@kernel
def _search(
    layout: Several,
    weights: Pointer,
    all_choices: Pointer,
    position: Scalar,
    reverse: Scalar,
    most: Scalar,
    BAND: tl.constexpr,
) -> None:
    """A closed curve's first attempt finds its middle mark, and an open one's second runs back."""
    plan, frame = layout.plans + program() * PLAN, layout.frames + program() * FRAME
    edges, closed = tl.load(plan + EDGES), tl.load(plan + CLOSED)
    reach = tl.minimum(tl.maximum((edges * MARKS_PER_EDGE + 47) // 48 * 8, 16), 256)
    pair = marks_of(layout, most), vertices_of(layout, most), edges, closed, reach
    a = tl.load(weights).to(tl.float32)
    radius = (tl.load(frame + RADIUS) / tl.load(frame + LENGTH)).to(tl.float32)
    pull = position / ((4 * a + position) * (edges + 1 - closed) * radius)
    distances = lanes.rho_of(weights).to(tl.float32) * TAU, 8 * a / (4 * a + position), pull
    choices = all_choices + program() * most * BAND
    matched = layout.matched + 2 * program() * most
    first, origin, direction = 0, tl.load(plan + FIRST_MARK), tl.load(plan + DIRECTION)
    best = tl.full([], -INFINITY, tl.float32)
    for tried in range((edges > 0) * (1 + (closed | reverse))):
        attempt = first, origin, direction
        score, last = _best_path(
            pair, attempt, (tried > 0) | (closed == 0), distances, choices, BAND
        )
        barrier()
        is_best = (tried == 0) | (closed != 0) | (score > best)
        middle = _trace(pair, attempt, last, choices, frame, matched, is_best, BAND)
        barrier()
        first, best = edges // 2 * closed, score
        origin = tl.where(closed != 0, middle, edges * MARKS_PER_EDGE)
        direction = tl.where(closed != 0, direction, -1)


def _empty_layout(matched: Tensor) -> Layout:
    pairs, most, _ = matched.shape
    return Layout(
        matched.new_empty(pairs, PLAN.value, dtype=torch.int32),
        matched.new_empty(pairs, FRAME.value, dtype=torch.float64),
        matched.new_empty(pairs, constants.MARKS_PER_EDGE * most + 1, 2, dtype=torch.float64),
        matched.new_empty(pairs, most + 1, VERTEX.value, dtype=torch.float32),
        matched,
    )


def match_contours(
    inputs: Any, targets: Any, closed: Tensor, search: Any
) -> tuple[Tensor, Tensor, Tensor]:
    (groups, rows, most, _), (_, columns, points, _) = inputs.points.shape, targets.points.shape
    fields = (field.contiguous() for field in (*inputs, *targets, closed))
    given = Contours(*fields, inputs.points.new_empty(groups, columns, 2))  # type: ignore[call-arg]
    tables = empty_tables(targets.points, groups * columns)
    jit.launch(tabulate_targets, groups * columns, given, tables, points, search.epsilon, warps=4)

    matched = inputs.points.new_zeros(groups * rows * columns, most, 2)
    band = jit.block_for(2 * constants.band_reach(constants.MARKS_PER_EDGE * most))
    size = max(_SCRATCH // (most * (band + 100)), 1)
    for first in range(0, len(matched), size):
        layout = _empty_layout(matched[first : first + size])
        pairs, sizes = len(layout.plans), (first, rows, columns, most, points)
        jit.launch(
            lay_out, pairs, given, tables, layout, *sizes, warps=4, BLOCK=jit.block_for(most + 1)
        )
        choices = matched.new_empty(pairs, most, band, dtype=torch.int8)
        options = search.position, search.reverse, most
        searching = layout, search.weights, choices, *options
        jit.launch(_search, pairs, *searching, warps=jit.warps_for(band), BAND=band)
    faults = tables.integers[:, FAULT.value].view(groups, columns)
    return matched.view(groups, rows, columns, most, 2), given.scales, faults
