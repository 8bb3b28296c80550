"""Gives each predicted vertex a point on the target. Reference: losses/contour/search.py."""

import torch
import triton.language as tl
from torch import Tensor

from ... import constants
from ..constants import (
    CORNER_CHARGE,
    HALF_TURN_COSINE,
    JUMPS,
    MARKS_PER_EDGE,
    PI,
    SHORT_EDGE,
    TAU,
    UNREACHABLE,
)
from ..curves import polygons
from ..curves.polygons import X, Y
from ..jit import Pointer, Scalar, block_for, helper, kernel, launch, warps_for
from ..vectors.lanes import atan2, first_where, program, wrapped
from . import contour_marks
from .contour_marks import (
    ANGLE,
    ATTEMPT,
    FRAME,
    GUIDE,
    LENGTH,
    ORIGIN,
    PLAN,
    RADIUS,
    VERTEX,
    WEIGHT,
    mark_at,
    plan_of,
)

_SCRATCH = 2**28  # bytes


@helper
def _attempt(plans: Pointer, attempt: Scalar, reverse: Scalar) -> tuple[Scalar, ...]:
    """The edges, or 0 to skip it; the reach; and the first vertex, its mark and the direction."""
    _, edges, closed = plan_of(plans)
    plan = plans + program() * PLAN + ATTEMPT + 2 * attempt
    edges *= (attempt == 0) | (closed != 0) | (reverse != 0)
    reach = tl.minimum(tl.maximum((edges * MARKS_PER_EDGE + 47) // 48 * 8, 16), 256)
    return (
        edges,
        reach,
        edges // 2 * attempt * closed,
        tl.load(plan).to(tl.int32),
        tl.load(plan + 1).to(tl.int32),
    )


@helper
def _span(vertex: Pointer) -> tuple[Scalar, Scalar]:
    """How many marks the guide gives an edge, and the fewest that it may take."""
    span = (tl.load(vertex + VERTEX + GUIDE) - tl.load(vertex + GUIDE)).to(tl.int32)
    return span, tl.maximum(span - JUMPS // 2, 0)


@kernel
def _sweep(
    plans: Pointer,
    all_marks: Pointer,
    all_vertices: Pointer,
    frames: Pointer,
    weights: Pointer,
    choices: Pointer,
    results: Pointer,
    position: Scalar,
    attempt: Scalar,
    reverse: Scalar,
    room: Scalar,
    most: Scalar,
    BAND: tl.constexpr,
) -> None:
    """Write each node's best jump, and the best score with its last node."""
    target, _, closed = plan_of(plans)
    edges, reach, first, origin, direction = _attempt(plans, attempt, reverse)
    marks = all_marks + 2 * program() * room
    vertices = all_vertices + program() * (most + 1) * VERTEX
    a = tl.load(weights).to(tl.float32)
    b = tl.load(weights + 1).to(tl.float32)
    frame = frames + target * FRAME
    radius = (tl.load(frame + RADIUS) / tl.load(frame + LENGTH)).to(tl.float32)
    elastic = 8 * a / (4 * a + position)
    pull = position / ((4 * a + position) * (edges + 1 - closed) * radius)
    count, short, turn = edges * MARKS_PER_EDGE, 1.0 / edges * SHORT_EDGE, tl.sqrt(b / a) * PI
    d, pinned = tl.arange(0, BAND), (attempt != 0) | (closed == 0)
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
        best, choice = tl.full([BAND], UNREACHABLE, tl.float32), tl.zeros([BAND], tl.int32)
        for tag in range(JUMPS):
            start = mark_at(marks, place - direction * (least + tag), count, closed)
            across = x - tl.load(start + X).to(tl.float32)
            up = y - tl.load(start + Y).to(tl.float32)
            length = tl.sqrt(across * across + up * up)
            gap = wrapped(atan2(up, across) * (1 / TAU) - angle) * turn
            square = tl.minimum(gap * gap, PI * PI)
            fall = (
                (square * HALF_TURN_COSINE[2] + HALF_TURN_COSINE[1]) * square + HALF_TURN_COSINE[0]
            ) * square
            source = d + span - least - tag
            before = tl.where(
                (source >= 0) & (source < BAND),
                tl.gather(scores, source & (BAND - 1), 0),
                UNREACHABLE,
            )
            own = length * tl.rsqrt(tl.maximum(length, short))
            score = before + ((1 - fall) * weight + own * elastic * (CORNER_CHARGE / 2)) * own
            best, choice = tl.maximum(best, score), tl.where(score >= best, tag, choice)
        x, y = x - tl.load(vertex + VERTEX + X), y - tl.load(vertex + VERTEX + Y)
        scores = tl.where(d < 2 * reach, best - pull * tl.sqrt(x * x + y * y), UNREACHABLE)
        tl.store(choices + (program() * most + step) * BAND + d, choice.to(tl.int8))
    last = tl.where(
        pinned, reach, tl.minimum(first_where(scores == tl.max(scores), d), 2 * reach - 1)
    )
    result = results + (2 * program() + attempt) * 2
    tl.store(result, tl.sum(tl.where(d == last, scores, 0.0)))
    tl.store(result + 1, last)


@kernel
def _trace(
    plans: Pointer,
    all_marks: Pointer,
    all_vertices: Pointer,
    frames: Pointer,
    choices: Pointer,
    results: Pointer,
    matched: Pointer,
    attempt: Scalar,
    reverse: Scalar,
    room: Scalar,
    most: Scalar,
    band: Scalar,
) -> None:
    """Walk back along the jumps. The first attempt also plans the second."""
    target, _, closed = plan_of(plans)
    edges, reach, first, origin, direction = _attempt(plans, attempt, reverse)
    marks = all_marks + 2 * program() * room
    vertices = all_vertices + program() * (most + 1) * VERTEX
    count, result = edges * MARKS_PER_EDGE, results + (2 * program() + attempt) * 2
    is_best = (attempt == 0) | (closed != 0) | (tl.load(result) > tl.load(result - 2 * attempt))
    frame = frames + target * FRAME
    guide, d, middle = count, tl.load(result + 1).to(tl.int32), origin
    for back in range((edges + 1) * (edges > 0)):
        step, place = edges - back, origin + direction * (guide + d - reach)
        middle = tl.where(step == edges // 2, place, middle)
        mark = mark_at(marks, place, count, closed)
        at = matched + 2 * (program() * most + (first + step) % (edges + 1 - closed))
        for axis in tl.static_range(2):
            point = tl.load(frame + ORIGIN + axis) + tl.load(frame + LENGTH) * tl.load(mark + axis)
            tl.store(at + axis, point, is_best & (step <= edges - closed))
        span, least = _span(vertices + (first + step + edges - 1) % edges * VERTEX)
        jump = least + tl.load(choices + (program() * most + step - 1) * band + d, step > 0, 0)
        guide, d = guide - span, tl.minimum(tl.maximum(d + span - jump, 0), 2 * reach - 1)
    plan = plans + program() * PLAN + ATTEMPT + 2
    tl.store(plan, tl.where(closed != 0, middle, count), attempt == 0)
    tl.store(plan + 1, tl.where(closed != 0, direction, -1), attempt == 0)


@kernel
def _plan(
    input_counts: Pointer,
    targets: Pointer,
    closeds: Pointer,
    table: Pointer,
    facts: Pointer,
    integers: Pointer,
    plans: Pointer,
    frames: Pointer,
    matched: Pointer,
    rows: Scalar,
    columns: Scalar,
    most: Scalar,
    points: Scalar,
) -> None:
    """Say what each pair is, and frame its target. A lone vertex goes to the target's start."""
    pair = program()
    given, target = pair // columns, pair // (rows * columns) * columns + pair % columns
    polygon = polygons.polygon_of(table, integers, target)
    closed = tl.load(closeds + target).to(tl.int32)
    sound, plan = polygon[1] > 0, plans + pair * PLAN
    tl.store(plan + contour_marks.TARGET, target)
    tl.store(plan + contour_marks.INPUT, given)
    tl.store(plan + contour_marks.EDGES, (tl.load(input_counts + given) - 1 + closed) * sound)
    tl.store(plan + contour_marks.CLOSED, closed)
    own = facts + target * polygons.FACTS
    frame = frames + target * FRAME
    is_first = given % rows == 0
    extent = tl.load(own + polygons.EXTENT)
    for axis in tl.static_range(2):
        origin = tl.load(targets + 2 * (target * points + polygon[2]) + axis)
        tl.store(matched + 2 * pair * most + axis, origin, sound)
        tl.store(frame + ORIGIN + axis, origin, is_first)
    tl.store(frame + LENGTH, tl.where(sound, polygons.length_of(polygon) * extent, 1.0), is_first)
    tl.store(
        frame + RADIUS, tl.where(sound, tl.load(own + polygons.RADIUS) * extent, 1.0), is_first
    )


def match_contours(
    inputs: Tensor,
    input_counts: Tensor,
    targets: Tensor,
    target_counts: Tensor,
    closed: Tensor,
    weights: Tensor,
    position: float,
    reverse: bool,
    epsilon: float,
) -> tuple[Tensor, Tensor, Tensor]:
    (groups, rows, most, _), (_, columns, points, _) = inputs.shape, targets.shape
    inputs, targets, closed = inputs.contiguous(), targets.contiguous(), closed.contiguous()
    begins = torch.arange(0, groups * columns * points, points, device=inputs.device)
    tables = polygons.tabulate(targets.view(-1, 2), begins, target_counts, closed, epsilon)
    matched = inputs.new_zeros(groups * rows * columns, most, 2)
    all_plans = begins.new_zeros(len(matched), PLAN.value)
    frames = tables.facts.new_empty(groups, columns, FRAME.value)
    launch(
        _plan,
        len(matched),
        input_counts,
        targets,
        closed,
        *tables,
        all_plans,
        frames,
        matched,
        rows,
        columns,
        most,
        points,
    )

    weights = weights.to(inputs.device, non_blocking=True)
    room = constants.MARKS_PER_EDGE * most + 1
    block, band = block_for(most + 1), block_for(2 * constants.band_reach(room - 1))
    size = _SCRATCH // (most * (band + 100))
    for plans, out in zip(all_plans.split(size), matched.split(size), strict=True):
        pairs = len(plans)
        marks = frames.new_empty(pairs, room, 2)
        choices = frames.new_empty(pairs, most, band, dtype=torch.int8)
        vertices = frames.new_empty(pairs, most + 1, VERTEX.value, dtype=torch.float32)
        results, pair = vertices.new_empty(pairs, 2, 2), (plans, marks, vertices)
        launch(contour_marks.mark, pairs, plans, *tables, marks, room, warps=4)
        launch(
            contour_marks.describe,
            pairs,
            plans,
            inputs,
            frames,
            vertices,
            most,
            warps=warps_for(block),
            BLOCK=block,
        )
        launch(contour_marks.best_shift, pairs, *pair, room, most, warps=4, BLOCK=block)
        for attempt in range(2):
            options = attempt, reverse, room, most
            launch(
                _sweep,
                pairs,
                *pair,
                frames,
                weights,
                choices,
                results,
                position,
                *options,
                warps=warps_for(band),
                BAND=band,
            )
            launch(_trace, pairs, *pair, frames, choices, results, out, *options, band)
    faults = tables.integers[:, polygons.FAULT.value].view(groups, columns)
    return (
        matched.view(groups, rows, columns, most, 2),
        frames[..., LENGTH.value :].to(inputs.dtype),
        faults,
    )
