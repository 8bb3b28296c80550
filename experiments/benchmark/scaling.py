"""How time, memory and error change with size."""

import json
import sys
from collections.abc import Callable
from typing import Any

import torch

import torchelastic as te

from ..support.figures import panels
from ..support.job import Result
from .peers import systems
from .startup import in_new_process
from .timing import Bench


def growth(bench: Bench) -> Result:
    """The time at ten times the size, over the time before."""
    device, metric = bench.job.device, te.ElasticMetric()

    def paths(count: int, n: int) -> torch.Tensor:
        return (
            torch.linspace(0, 6.28, n, device=device)
            + 0.1 * torch.rand(count, 17, n, device=device).double()
        )

    cases: dict[str, tuple[Callable[..., Any], Callable[[int], Any]]] = {
        "solve, n from 100": (
            te.solve_cyclic_tridiagonal,
            lambda k: systems(2048, 100 * k, device),
        ),
        "solve, batch from 2,048": (
            te.solve_cyclic_tridiagonal,
            lambda k: systems(2048 * k, 100, device),
        ),
        "energy, n from 100": (metric.energy, lambda k: [paths(256, 100 * k)]),
        "energy, batch from 256": (metric.energy, lambda k: [paths(256 * k, 100)]),
        "matching, n from 100": (lambda n: te.distance(*bench.pairs(64), n=n), lambda k: [100 * k]),
        "matching, batch from 256": (te.distance, lambda k: bench.pairs(256 * k)),
        "geodesic, batch from 32": (te.geodesic, lambda k: bench.pairs(32 * k)),
    }
    result: Result = {}
    for name, (work, inputs) in cases.items():
        small, large = (bench.time(work, *inputs(k)) for k in (1, 10))
        result[name] = large / small
        print(f"ten times the size, {name}: {large / small:.1f}x the time", flush=True)
    if sys.platform == "linux":  # the probe reads peak memory from /proc
        for kind, size in ("loss", 256), ("iterations", 100), ("cdist", 100):
            runs = {
                size * k: json.loads(
                    in_new_process("-m", f"{__package__}.memory", kind, str(size * k))
                )
                for k in (1, 10)
            }
            result[f"memory, {kind}"] = runs
            print(
                f"on the CPU, {kind}:",
                *(f"{k}: {r['seconds']:.2f} s, {r['megabytes']:.0f} MB;" for k, r in runs.items()),
            )
    return result


def resolution(bench: Bench) -> list[Result]:
    """Each method's time and error at each n. The error is against its own value at n=800."""
    xs, ys = bench.pairs(32)
    figure, axes = panels(1, 1, 5, 3.3)
    rows: list[Result] = []
    for method in "matching", "straightening":
        options: Result = {"method": method, "max_iterations": 20_000}
        finest = te.distance(xs, ys, n=800, **options)
        for n in 50, 100, 200, 400:
            errors = te.distance(xs, ys, n=n, **options) / finest - 1
            seconds = bench.time(te.distance, xs, ys, n=n, **options) / len(xs)
            error, bias = float(errors.abs().median()), float(errors.median())
            rows.append(
                {
                    "method": method,
                    "n": n,
                    "seconds": seconds,
                    "median_error": error,
                    "median_signed_error": bias,
                }
            )
            axes[0, 0].annotate(f" n={n}", (seconds * 1e3, error * 100), fontsize="small")
            print(
                f"{method}, n={n}: {seconds * 1e3:.3g} ms a pair, "
                f"error {error:.1%}, signed {bias:+.1%}",
                flush=True,
            )
        axes[0, 0].loglog(
            *zip(*((r["seconds"] * 1e3, r["median_error"] * 100) for r in rows[-4:]), strict=True),
            "o-",
            label=method,
        )
    axes[0, 0].set(xlabel="ms a pair", ylabel="median error against n=800, %")
    axes[0, 0].margins(x=0.12)
    axes[0, 0].legend()
    bench.job.save_figure(figure, "resolution")
    return rows
