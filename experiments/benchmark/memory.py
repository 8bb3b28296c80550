"""Run as `python -m ... KIND SIZE [FILE]` on Linux: prints one job's time and peak memory."""

import json
import sys
import time
import warnings
from pathlib import Path

import torch

import torchelastic as te


def _megabytes(key: str) -> float:
    return int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0]) / 1024


def stretched_copies(curves: list[torch.Tensor], count: int) -> list[torch.Tensor]:
    squeezes = torch.eye(2, dtype=torch.float64) + 0.08 * torch.randn(count, 2, 2).double()
    return [curves[k % len(curves)] @ squeeze.to(curves[0]) for k, squeeze in enumerate(squeezes)]


def _work(kind: str, size: int, shapes: torch.Tensor | list[torch.Tensor]) -> None:
    if kind == "neighbors":
        te.neighbors(shapes, min(10, len(shapes) - 1), progress=False)
    elif kind in ("features", "approximate"):
        count, approximate = min(64, len(shapes)), kind == "approximate"
        te.ElasticEmbedding(count, approximate=approximate, progress=False).fit_transform(shapes)
    elif kind == "mean":
        te.karcher_mean(shapes, progress=False)
    elif kind == "cdist":
        te.cdist(shapes, progress=False)
    else:
        _step(kind, size, torch.stack(list(shapes)))


def _step(kind: str, size: int, shapes: torch.Tensor) -> None:
    loss = te.ElasticLoss()
    if kind == "iterations":  # a problem that uses every iteration it is given
        loss = te.ElasticLoss(
            te.ElasticMetric(1e-3), method="straightening", tolerance=1e-30, max_iterations=size
        )
    loss(shapes.clone().requires_grad_(), shapes.roll(1, 0)).backward()


def main(kind: str, size: int, path: str | None = None) -> None:
    warnings.simplefilter("ignore", te.ConvergenceWarning)
    torch.manual_seed(0)
    count = 64 if kind == "iterations" else size
    if path is None:
        shapes = [te.shapes.blob(100, seed=k, dtype=torch.float64) for k in range(count)]
    else:
        shapes = stretched_copies(te.read_outlines(path).curves, count)
    _work(kind, size, shapes[:3])
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
    before, begin = _megabytes("VmRSS"), time.perf_counter()
    _work(kind, size, shapes)
    seconds, peak = time.perf_counter() - begin, _megabytes("VmHWM")
    print(json.dumps({"seconds": seconds, "megabytes": peak - before, "peak_megabytes": peak}))


if __name__ == "__main__":
    with te.use_backend("kernels"):
        main(sys.argv[1], int(sys.argv[2]), *sys.argv[3:])
