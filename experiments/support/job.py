"""One run of one experiment: its settings, its device, and where its results go."""

import hashlib
import inspect
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import hydra
import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

import torchelastic as te

from ..config import Config
from .files import save_table
from .settings import Watched, defaults_of, leaves

Result = dict[str, Any]


class Job:
    """`raw` is the composed config, and `config` the same with types."""

    def __init__(
        self, raw: DictConfig, folder: Path, overrides: list[str], lasting_folder: Path
    ) -> None:
        self.raw, self.folder, self.overrides = raw, folder, overrides
        self.lasting_folder = lasting_folder  # for what a rerun of the command should find again
        self.read = {"experiment.name"}
        self.config: Config = Watched(OmegaConf.to_object(raw), self.read)  # type: ignore[assignment]
        self.device = pick_device(self.config.device)
        self.inputs = hashlib.sha256()  # of the data, so that a checkpoint knows if they change
        self.losses: dict[str, list[float]] = {}  # at each step of each part that is trained
        defaults = leaves(defaults_of(raw.experiment.name))
        self.changed = {k: v for k, v in leaves(raw).items() if defaults.get(k, ...) != v}

    def note_inputs(self, *tensors: Tensor, labels: Sequence[str] = ()) -> None:
        self.inputs.update(repr(list(labels)).encode())
        for tensor in tensors:
            self.inputs.update(tensor.cpu().numpy().tobytes())

    def arguments(self, key: str, **offered: Any) -> dict[str, Any]:
        """For the `_target_` under `key`: all that the user set, and whatever else it takes."""
        self.read.add(key)
        node: Any = OmegaConf.to_container(OmegaConf.select(self.raw, key), resolve=True)
        takes = inspect.signature(self.target(key)).parameters
        takes_any = any(own.kind is own.VAR_KEYWORD for own in takes.values())
        chosen = {k: v for k, v in node.items() if self.has_changed(f"{key}.{k}")}
        usual = {k: v for k, v in (node | offered).items() if takes_any or k in takes}
        return {k: v for k, v in (usual | chosen).items() if k != "_target_"}

    def target(self, key: str) -> Any:
        name = OmegaConf.select(self.raw, key)._target_
        try:
            return hydra.utils.instantiate({"_target_": name, "_partial_": True}).func
        except hydra.errors.InstantiationException as error:
            cause = str(error.__cause__ or error).splitlines()[:2][-1]
            raise te.ShapeError(f"{key}._target_={name} cannot be loaded: {cause}") from error

    def source(self, key: str) -> str | None:
        """A digest of the file that defines a `_target_`, so that an edit to it is noticed."""
        try:
            return hashlib.sha256(Path(inspect.getfile(self.target(key))).read_bytes()).hexdigest()
        except (TypeError, OSError):
            return None

    def build(self, key: str, *given: Any, insisted: Any = None, **offered: Any) -> Any:
        """Instantiate the `_target_` under `key`. `insisted` arguments overrule the config's."""
        arguments = self.arguments(key, **offered) | (insisted or {})
        nested = {k: v for k, v in arguments.items() if isinstance(v, dict) and "_target_" in v}
        arguments |= {k: hydra.utils.instantiate(v, _convert_="all") for k, v in nested.items()}
        try:
            return self.target(key)(*given, **arguments)
        except TypeError as error:
            raise te.ShapeError(f"{key} cannot be built: {error}.") from error

    def metric(
        self, a: float | None = None, closed: bool = True, **changes: Any
    ) -> te.ElasticMetric:
        """The configured metric. `closed` is the data's, and `metric.closed` overrules it."""
        closed = closed if self.config.metric.closed is None else self.config.metric.closed
        changes |= ({} if a is None else {"a": a}) | ({} if closed else {"closed": False})
        metric = self.build("metric", insisted=changes, closed=closed)
        if not isinstance(metric, te.ElasticMetric):
            raise te.ShapeError("metric._target_ must be a subclass of te.ElasticMetric.")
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
        names = "max_iterations", "tolerance", "step_size"
        options = {name: getattr(self.config.solver, name) for name in names}
        return {"solver": self.config.solver.name, **options}

    def has_changed(self, key: str) -> bool:
        """Whether this key, or one below it, is not at its default."""
        return any(f"{own}.".startswith(f"{key}.") for own in self.changed)

    def was_given(self, key: str) -> bool:
        """Or whether the command names it, even at its default."""
        is_named = any(re.match(rf"\+*{re.escape(key)}[.=]", own) for own in self.overrides)
        return is_named or self.has_changed(key)

    def unread(self) -> list[str]:
        read = tuple(f"{key}." for key in self.read)
        return [key for key in self.changed if not f"{key}.".startswith(read)]

    def save_figure(self, figure: Any, name: str) -> None:
        from matplotlib import pyplot

        figure.savefig(self.folder / f"{name}.png", dpi=100)
        pyplot.close(figure)

    def save_table(self, name: str, *parts: Iterable[Sequence[Any]]) -> None:
        save_table(self.folder / f"{name}.csv", *parts)


def pick_device(name: str) -> torch.device:
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name):
        return _other_device(name)
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    # SLURM may show each task all of the node's GPUs, or only its own.
    local = int(os.environ.get("SLURM_LOCALID", "0")) % max(torch.cuda.device_count(), 1)
    index = int(name.partition(":")[2] or os.environ.get("LOCAL_RANK", str(local)))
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
