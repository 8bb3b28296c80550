"""For each back end present: its agreement with the CPU, and its time against batch size."""

import importlib.util
import os
import platform
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import torchelastic as te

from ..support.job import Job, Result
from .timing import timed

Step = Callable[[], tuple[Tensor, Tensor]]


def _present() -> Iterator[tuple[str, str]]:
    yield from (("cpu", "host"), ("cpu", "torch"))
    if torch.cuda.is_available():
        yield from (("cuda", "host"), ("cuda", "torch"))
        if importlib.util.find_spec("triton"):
            yield "cuda", "triton"
    if torch.backends.mps.is_available():
        yield "mps", "host"


def _steps(job: Job, count: int, device: str) -> dict[str, Step]:
    """Each gives its values, and the gradient of their sum."""
    n, metric = job.config.n, job.metric().to(device)
    x, y = (
        torch.stack([te.shapes.blob(n, seed=2 * k + side) for k in range(count)]).to(device)
        for side in range(2)
    )
    path = te.ElasticPath(x, y, metric, n=n, steps=job.config.steps)
    shape = te.ElasticLoss(metric, n=n, reduction="none")
    contour = te.ContourLoss(metric, reduction="none")

    def with_gradient(values: Tensor, leaf: Tensor) -> tuple[Tensor, Tensor]:
        return values.detach().cpu(), torch.autograd.grad(values.sum(), leaf)[0].cpu()

    x = x.clone().requires_grad_()
    return {
        "ElasticLoss": lambda: with_gradient(shape(x, y), x),
        "ContourLoss": lambda: with_gradient(contour(x, y), x),
        "ElasticPath": lambda: with_gradient(path(), path.interior),
    }


def _errors(found: tuple[Tensor, Tensor], expected: tuple[Tensor, Tensor]) -> Result:
    """The worst relative error of a value, and the median of a gradient, which ties may move."""
    slopes = (found[1] - expected[1]).flatten(1).norm(dim=1) / expected[1].flatten(1).norm(dim=1)
    return {
        "value_error": (found[0] / expected[0] - 1).abs().max().item(),
        "gradient_error": slopes.median().item(),
    }


def _rows(job: Job, device: str, backend: Any) -> list[Result]:
    settings, rows = job.config.experiment, dict[str, Result]()
    for count in sorted(settings.batches):
        steps, on_cpu = _steps(job, count, device), _steps(job, count, "cpu")
        for work, step in steps.items():
            row = rows.setdefault(
                work, {"work": work, "device": device, "backend": backend, "seconds": {}}
            )
            if max(row["seconds"].values(), default=0) > settings.slowest:
                continue
            with te.use_backend(backend):
                found = step()
                row["seconds"][count] = statistics.median(
                    timed(step)[0] for _ in range(settings.repeats)
                )
            row |= _errors(found, on_cpu[work]())
    return list(rows.values())


def _table(rows: list[Result], batches: list[int]) -> str:
    lines = [["Forward and backward", "Device", "Back end", "Value error", "Gradient error"]]
    lines[0] += [f"ms for {count}" for count in batches]
    lines.append(["---"] * len(lines[0]))
    for row in sorted(rows, key=lambda row: row["work"]):
        errors = [f"{row[key]:.0e}" for key in ("value_error", "gradient_error")]
        times = [
            f"{1e3 * row['seconds'][count]:.1f}" if count in row["seconds"] else "skipped"
            for count in batches
        ]
        lines.append([row["work"], row["device"], row["backend"], *errors, *times])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def run(job: Job) -> Result:
    if min(batches := sorted(job.config.experiment.batches)) < 1:
        raise te.ShapeError(f"experiment.batches must be positive, not {batches}.")
    rows = [row for place in _present() for row in _rows(job, *place)]
    gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else "no CUDA device"
    machine = (
        f"torchelastic {te.__version__}, torch {torch.__version__}, n={job.config.n}; "
        f"{platform.machine()} with {os.cpu_count()} cores; {gpu}."
    )
    text = f"{machine}\n\n{_table(rows, batches)}\n"
    print(text)
    (job.folder / "devices.md").write_text(text, encoding="utf-8")
    return {"machine": machine, "rows": rows}
