"""What the statistics cost, in the time of a batched distance for each shape."""

import torchelastic as te

from ..support.job import Result
from .memory import stretched_copies
from .timing import Bench

_SHAPES = 1500


def statistics(bench: Bench) -> Result:
    """A smaller collection is filled up with stretched copies."""
    curves = bench.outlines.curves[:_SHAPES]
    curves = curves + stretched_copies(curves, _SHAPES - len(curves))
    mixed = [te.shapes.blob(seed=k, roughness=0.8).to(curves[0]) for k in range(_SHAPES // 2)]
    mixed += curves[::2]
    others, seed = curves[_SHAPES // 2 :] + curves[: _SHAPES // 2], bench.job.config.seed
    works = {
        "log": lambda: te.log(curves, others),
        "karcher_mean": lambda: te.karcher_mean(curves, progress=False),
        "karcher_mean, half of them blobs": lambda: te.karcher_mean(mixed, progress=False),
        "ElasticKMeans(8)": lambda: te.ElasticKMeans(8, random_state=seed).fit(curves),
        "TangentPCA(10)": lambda: te.TangentPCA(10, progress=False).fit(curves),
    }
    distances, *times = bench.in_turns(lambda: te.distance(curves, others), *works.values())
    result = {name: seconds / distances for name, seconds in zip(works, times, strict=True)}
    print(f"{_SHAPES:,} distances take {distances:.2f} s")
    for name, cost in result.items():
        print(f"{name}: {cost:.1f} distances a shape", flush=True)
    return result
