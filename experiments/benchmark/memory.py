"""Run as `python -m ... KIND SIZE` on Linux: prints one job's time and its rise in peak memory."""

import json
import sys
import time
import warnings
from pathlib import Path

import torch

import torchelastic as te


def _megabytes(key: str) -> float:
    return int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0]) / 1024


def _work(kind: str, size: int, shapes: torch.Tensor) -> None:
    if kind == "cdist":
        te.cdist(shapes, progress=False)
        return
    loss = te.ElasticLoss()
    if kind == "iterations":  # a problem that uses every iteration it is given
        loss = te.ElasticLoss(
            te.ElasticMetric(1e-3), method="straightening", tolerance=1e-30, max_iterations=size
        )
    loss(shapes.clone().requires_grad_(), shapes.roll(1, 0)).backward()


def main(kind: str, size: int) -> None:
    warnings.simplefilter("ignore", te.ConvergenceWarning)
    count = 64 if kind == "iterations" else size
    shapes = torch.stack([te.shapes.blob(100, seed=k, dtype=torch.float64) for k in range(count)])
    _work(kind, size, shapes[:3])
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
    before, begin = _megabytes("VmRSS"), time.perf_counter()
    _work(kind, size, shapes)
    print(
        json.dumps(
            {"seconds": time.perf_counter() - begin, "megabytes": _megabytes("VmHWM") - before}
        )
    )


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
