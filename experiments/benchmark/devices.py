"""For each back end present: its agreement with the CPU, and its time against batch size."""

import os
import platform
import statistics
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import torchelastic as te

from ..support.job import Job, Result
from .timing import timed

Step = Callable[[], tuple[Tensor, Tensor]]
_WORKS = "ElasticLoss", "ContourLoss", "ElasticPath"


def _present() -> Iterator[tuple[str, str]]:
    yield from (("cpu", "host"), ("cpu", "torch"))
    if torch.cuda.is_available():
        yield from (("cuda", "host"), ("cuda", "torch"))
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
    gradients = (found[1] - expected[1]).flatten(1).norm(dim=1) / expected[1].flatten(1).norm(dim=1)
    return {
        "value_error": (found[0] / expected[0] - 1).abs().max().item(),
        "gradient_error": gradients.median().item(),
    }


def _rows(job: Job, device: str, backend: Any) -> list[Result]:
    """A failure ends its own row, and says why, so that there is always a table to report."""
    settings, rows = job.config.experiment, []
    for work in _WORKS:
        row: Result = {"work": work, "device": device, "backend": backend, "seconds": {}}
        rows.append(row)
        try:
            for count in sorted(settings.batches):
                if max(row["seconds"].values(), default=0) > settings.slowest:
                    break
                with te.use_backend(backend):
                    step = _steps(job, count, device)[work]
                    found = step()
                    times = [timed(step)[0] for _ in range(settings.repeats)]
                with te.use_backend("host"):
                    row |= _errors(found, _steps(job, count, "cpu")[work]())
                row["seconds"][count] = statistics.median(times)
        except Exception as error:  # compilers and drivers raise all kinds
            row["failure"] = f"{type(error).__name__}: {str(error).strip()}"
    return rows


def _failures(rows: list[Result]) -> str:
    """In full, as indented blocks, which Markdown shows as they are."""
    return "".join(
        f"\n{row['work']} on {row['device']}, {row['backend']}:\n\n"
        f"{textwrap.indent(row['failure'], '    ')}\n"
        for row in rows
        if "failure" in row
    )


def _table(rows: list[Result], batches: list[int]) -> str:
    lines = [["Forward and backward", "Device", "Back end", "Value error", "Gradient error"]]
    lines[0] += [f"ms for {count}" for count in batches]
    lines.append(["---"] * len(lines[0]))
    for row in sorted(rows, key=lambda row: row["work"]):
        errors = [
            f"{row[key]:.0e}" if key in row else "" for key in ("value_error", "gradient_error")
        ]
        missing = f"failed: {row['failure'].partition(':')[0]}" if "failure" in row else "skipped"
        times = [
            f"{1e3 * row['seconds'][count]:.1f}" if count in row["seconds"] else missing
            for count in batches
        ]
        lines.append([row["work"], row["device"], row["backend"], *errors, *times])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def run(job: Job) -> Result:
    if min(batches := sorted(job.config.experiment.batches)) < 1:
        raise te.ShapeError(f"experiment.batches must be positive, not {batches}.")
    job.metric()  # a bad setting is the user's mistake, and no failure of a device
    rows = [row for place in _present() for row in _rows(job, *place)]
    gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else "no CUDA device"
    machine = (
        f"torchelastic {te.__version__}, torch {torch.__version__}, n={job.config.n}; "
        f"{platform.machine()} with {os.cpu_count()} cores; {gpu}."
    )
    text = f"{machine}\n\n{_table(rows, batches)}\n{_failures(rows)}"
    print(text)
    (job.folder / "devices.md").write_text(text, encoding="utf-8")
    return {"machine": machine, "rows": rows}
