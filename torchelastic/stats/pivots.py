"""Which shapes make good pivots, judged on a pool's own distance matrix."""

import numpy as np
from numpy.typing import NDArray

_RIDGE = 0.05  # keeps a pivot from being chosen for the noise in what is left of it


def central_pivots(distances: NDArray[np.float64], count: int) -> NDArray[np.int64]:
    """The first of a shuffled pool, but for its outermost third.

    Every shape is about equally far from an outlier, so distances to one say little.
    """
    kept = np.argsort(distances.mean(1), kind="stable")[: max(2 * len(distances) // 3, count)]
    return np.sort(kept)[:count]


def telling_pivots(
    distances: NDArray[np.float64], targets: NDArray[np.float64], count: int
) -> NDArray[np.int64]:
    """One at a time, that which adds most to a ridge regression of the `(pool, ...)` targets."""
    size = len(distances)
    features, targets = (
        (table - table.mean(0)) / (table.std(0) + 1e-12) for table in (distances, targets)
    )
    features = np.vstack([features, np.eye(size) * (_RIDGE * size) ** 0.5])
    chosen: list[int] = []
    for _ in range(count):
        gains = np.square(features[:size].T @ targets).sum(1) / (np.square(features).sum(0) + 1e-9)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        axis = features[:, chosen[-1]] / np.linalg.norm(features[:, chosen[-1]])
        features = features - np.outer(axis, axis @ features)
    return np.array(chosen)
