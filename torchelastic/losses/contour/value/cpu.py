"""The contour loss along given marks, with its gradients, in numba.

The method is explained, and written in plain torch, in reference.py.
"""

import math

from ....backends.cpu.jit import Array, Arrays, helper, kernel
from ..constants import CORNER_CHARGE, SHORT_EDGE


@helper
def _norm(x: float, y: float) -> float:
    return math.sqrt(x * x + y * y + 1e-36)


@helper
def _edge(
    points: Array, here: int, there: int, length: float, short: float
) -> tuple[float, float, float, float]:
    """Its q, its length, and the factor between the two."""
    x = (points[there, 0] - points[here, 0]) / length
    y = (points[there, 1] - points[here, 1]) / length
    size = _norm(x, y)
    factor = 1 / math.sqrt(short if size < short else size)
    return x * factor, y * factor, size, factor


@kernel
def cost_and_gradient(
    begin: int, end: int, pairs: Arrays, distances: tuple[float, float, float], results: Arrays
) -> None:
    """Adds to the results."""
    xs, all_marks, scales, counts, closeds = pairs
    a, b, position = distances
    costs, grad_xs, grad_weights = results
    rho = math.sqrt(b / a) / 2
    for pair in range(begin, end):
        x, marks, grad_x, count = xs[pair], all_marks[pair], grad_xs[pair], counts[pair]
        length, radius, edges = scales[pair, 0], scales[pair, 1], count - 1 + closeds[pair]
        short, elastic, uncovered, grad_log_rho = SHORT_EDGE / max(edges, 1), 0.0, 1.0, 0.0
        for k in range(edges):
            ahead = k + 1 if k + 1 < count else 0
            px, py, size, factor = _edge(x, k, ahead, length, short)
            qx, qy, chord, _ = _edge(marks, k, ahead, length, short)
            edge_root, other, along = _norm(px, py), _norm(qx, qy), px * qx + py * qy
            elastic, uncovered = elastic + (px - qx) ** 2 + (py - qy) ** 2, uncovered - chord
            if edge_root * other > 1e-12:  # the angle between them counts ρ times
                across = px * qy - py * qx
                angle = math.atan2(across, along)
                if rho != 1:
                    bent = min(max(rho * angle, -math.pi), math.pi)
                    sine, cosine = math.sin(bent), math.cos(bent)
                    across = edge_root * other * sine
                    elastic += 2 * (along - edge_root * other * cosine)
                    qx = other / edge_root * (cosine * px - rho * sine * py)
                    qy = other / edge_root * (cosine * py + rho * sine * px)
                grad_log_rho += 2 * across * angle * rho
            dx, dy = 2 * (px - qx), 2 * (py - qy)
            stretch = (px * dx + py * dy) / (2 * size) if size > short else 0.0
            factor *= 4 * a / length
            for axis, grad in enumerate((dx - stretch * px, dy - stretch * py)):
                grad_x[ahead, axis] += grad * factor
                grad_x[k, axis] -= grad * factor
        elastic += max(uncovered, 0.0) * (1 + CORNER_CHARGE)
        for k in range(count):
            dx, dy = (x[k, 0] - marks[k, 0]) / radius, (x[k, 1] - marks[k, 1]) / radius
            gap = _norm(dx, dy)
            costs[pair] += position * gap / count
            grad_x[k, 0] += position * dx / (count * radius * gap)
            grad_x[k, 1] += position * dy / (count * radius * gap)
        costs[pair] += 4 * a * elastic
        grad_weights[pair, 0] = 4 * elastic - 2 * grad_log_rho
        grad_weights[pair, 1] = 2 * a / b * grad_log_rho
