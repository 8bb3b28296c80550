"""One run of one experiment: its settings, its device, and where its results go."""

import contextlib
import csv
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

import torchelastic as te

from ..config import Config

Result = dict[str, Any]


@dataclass
class Job:
    config: Config
    folder: Path
    device: torch.device
    overrides: list[str]
    lasting_folder: Path  # for what a rerun of the same command should find again

    def metric(
        self, a: float | None = None, closed: bool = True, **changes: Any
    ) -> te.ElasticMetric:
        """The configured metric. `closed` is the data's, and `metric.closed` overrules it."""
        settings = self.config.metric
        closed = closed if settings.closed is None else settings.closed
        options = {"closed": closed, "scheme": settings.scheme, **changes}
        metric = te.ElasticMetric(settings.a if a is None else a, settings.b, **options)
        return metric.to(self.device)

    @property
    def alignment(self) -> dict[str, Any]:
        return {
            "n": self.config.n,
            "rotation": self.config.rotation,
            "reflection": self.config.reflection,
            "size": self.config.size,
            "reverse": self.config.reverse,
        }

    @property
    def as_distance(self) -> dict[str, Any]:
        return {**self.alignment, "method": self.config.method, "steps": self.config.steps}

    @property
    def solver(self) -> dict[str, Any]:
        options = dict(vars(self.config.solver))
        return {"solver": options.pop("name"), **options}

    def was_given(self, key: str) -> bool:
        """Whether the command sets this key, or one below it."""
        return any(re.match(rf"\+*{re.escape(key)}[.=]", override) for override in self.overrides)

    def save_figure(self, figure: Any, name: str) -> None:
        from matplotlib import pyplot

        figure.savefig(self.folder / f"{name}.png", dpi=100)
        pyplot.close(figure)

    def save_table(self, name: str, *parts: Iterable[Sequence[Any]]) -> None:
        """A CSV file in which no text can run as a formula."""
        with (
            atomically(self.folder / f"{name}.csv") as draft,
            draft.open("w", newline="", encoding="utf-8-sig") as file,
        ):
            csv.writer(file).writerows(map(_as_text, row) for rows in parts for row in rows)


def _as_text(cell: Any) -> Any:
    return "'" + cell if isinstance(cell, str) and re.match(r"[-=+@'\s]", cell) else cell


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A draft to write to, which replaces `path` only once it is whole."""
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        with draft.open("ab") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def pick_device(name: str) -> torch.device:
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name):
        return _other_device(name)
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    index = int(name.partition(":")[2] or os.environ.get("LOCAL_RANK", "0"))
    if index >= torch.cuda.device_count():
        found = f"{torch.cuda.device_count()} CUDA devices"
        raise te.ShapeError(
            f"device={name} needs GPU {index}, but torch finds {found}; use device=cpu."
        )
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


def _other_device(name: str) -> torch.device:
    try:
        probe = torch.zeros(1, dtype=torch.float64, device=name)
        probe.item()
    except (RuntimeError, TypeError, AssertionError, ImportError):
        raise te.ShapeError(
            f"device must be auto, cpu or cuda, or another that has float64, not {name!r}."
        ) from None
    return probe.device
