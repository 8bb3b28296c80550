"""Compiles kernels ahead of their first use: `python -m torchelastic.compile`."""

import argparse
import json
import time
from collections.abc import Callable
from typing import Any

import torch

from .backends.choice import use_backend
from .compare.distance import distance
from .compare.geodesic import geodesic
from .errors import import_extra
from .losses.contour.loss import ContourLoss
from .losses.elastic import ElasticLoss
from .losses.mask.loss import MaskLoss
from .metric.module import ElasticMetric
from .metric.tridiagonal.dispatch import solve_cyclic_tridiagonal
from .paths.module import ElasticPath
from .shapes import circle, ellipse, star
from .stats.tangent import log


def training_steps(device: str) -> dict[str, Callable[[], Any]]:
    """Calls that between them use every GPU kernel, at the default sizes."""
    x, y = ellipse(device=device).requires_grad_(), star(device=device)
    return {
        "distances": lambda: ElasticLoss()(x, y).backward(),
        "lenient distances": lambda: ElasticLoss(strict=False)(x, y).backward(),
        "the contour loss": lambda: ContourLoss()(x, y).backward(),
        "β": lambda: ElasticPath(x.detach(), y)().backward(),
        "paths": lambda: ElasticPath(x.detach(), y, gradient="exact")().backward(),
        "the solve": lambda: solve_cyclic_tridiagonal(9 + y.T, y.T, y.T),
    }


def cpu_calls() -> dict[str, Callable[[], Any]]:
    """Calls that between them use every CPU kernel."""
    x, y = circle(), ellipse()
    lifted, field = torch.cat([y, y[:, :1] ** 2], 1), (x[:16, :1] * x[:16, 1] - 0.1)[None, None]
    return training_steps("cpu") | {
        "stiff metrics": lambda: ElasticLoss(ElasticMetric(100, learnable=True))(x, y).backward(),
        "geodesics": lambda: geodesic(x, y),
        "tangent vectors": lambda: log(x, y),
        "straightening": lambda: geodesic(x, y, method="straightening"),
        "the moving mesh": lambda: ElasticPath(x, y, mesh="moving").straighten(),
        "curves in space": lambda: distance(lifted.requires_grad_(), lifted.flip(1)).backward(),
        "tangent vectors in space": lambda: log(lifted.detach(), lifted.detach().flip(1)),
        "the mask loss": lambda: MaskLoss()(field, field > 0),
    }


def compile_everything() -> None:
    calls = cpu_calls()
    if torch.cuda.is_available():
        calls |= {f"{name} on CUDA": call for name, call in training_steps("cuda").items()}
    for name, call in calls.items():
        begin = time.perf_counter()
        with use_backend("kernels"):
            call()
        print(f"{name}: {time.perf_counter() - begin:.1f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m torchelastic.compile", description=__doc__)
    what = "instead, report on the Triton kernels for a GPU such as sm_80 or gfx942"
    parser.add_argument("--report", metavar="TARGET", help=what)
    target = parser.parse_args().report
    if target is None:
        compile_everything()
    else:
        import_extra("triton", None)
        from .backends.gpu.report import report

        print(*map(json.dumps, report(target)), sep="\n")


if __name__ == "__main__":
    main()
