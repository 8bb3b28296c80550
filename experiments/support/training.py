"""The training loop of every experiment. It saves checkpoints, and goes on from them.

Each part of a run, such as one loss at one seed, has a file in `checkpoints/DIGEST`. The digest is
of the settings, the data and the user's own source files, so a checkpoint never serves other ones.
"""

import contextlib
import hashlib
import json
import pickle
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import trange

import torchelastic as te

from .files import save, save_text
from .job import Job
from .settings import leaves, warn

FORMAT_VERSION = 1


def _identity(job: Job) -> dict[str, Any]:
    """All that the result of training depends on."""
    settings = leaves(job.raw) | {"data": job.inputs.hexdigest(), "device": job.device.type}
    del settings["experiment.checkpoint_seconds"]
    for key in [key for key in job.changed if key.endswith("._target_")]:
        settings[f"source of {settings[key]}"] = job.source(key.rpartition(".")[0])
    return settings


def checkpoint_folder(job: Job) -> Path:
    text = json.dumps(_identity(job), sort_keys=True, indent=1)
    folder = job.lasting_folder / "checkpoints" / hashlib.sha256(text.encode()).hexdigest()[:12]
    if not (folder / "settings.json").exists():
        own, others = json.loads(text), sorted(folder.parent.glob("*/settings.json"))
        with contextlib.suppress(OSError, ValueError, IndexError):
            other = json.loads(others[0].read_text())
            keys = ", ".join(key for key in own | other if own.get(key) != other.get(key))
            warn(f"{others[0].parent} was trained with other {keys}, so this run starts afresh.")
        folder.mkdir(parents=True, exist_ok=True)
        save_text(folder / "settings.json", text)
    return folder


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collects Ctrl-C and SIGTERM, so that a step can finish. A second one stops at once."""
    caught: list[int] = []

    def note(number: int, _: Any) -> None:
        if caught:
            raise KeyboardInterrupt(number)
        caught.append(number)

    is_main = threading.current_thread() is threading.main_thread()
    before = {own: signal.signal(own, note) for own in (signal.SIGINT, signal.SIGTERM) if is_main}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _restore(path: Path, states: dict[str, Any], device: torch.device) -> list[float]:
    """Load a checkpoint if there is one, and give the losses of its steps."""
    if not path.exists():
        return []
    try:
        saved = torch.load(path, "cpu", weights_only=True)
    except (RuntimeError, EOFError, OSError, pickle.UnpicklingError):
        raise te.ShapeError(f"{path} cannot be read; delete it to train that part again.") from None
    if saved["format_version"] > FORMAT_VERSION:
        raise te.ShapeError(f"{path} has a newer format version; upgrade torchelastic.")
    for name, owner in states.items():
        owner.load_state_dict(saved[name])
    torch.set_rng_state(saved["random"])
    if device.type == "cuda":
        torch.cuda.set_rng_state(saved["device_random"], device)
    print(f"{path.stem}: resumed after {len(saved['losses'])} steps", flush=True)
    return saved["losses"]


def save_history(job: Job) -> None:
    rows = ([part, *row] for part, losses in job.losses.items() for row in enumerate(losses))
    job.save_table("history", [["part", "step", "loss"]], rows)


def train(
    job: Job,
    part: str,
    model: torch.nn.Module,
    optimizer: torch.optim.Optimizer,
    schedule: torch.optim.lr_scheduler.LRScheduler,
    steps: int,
    loss_at: Callable[[int], Tensor],
    largest_gradient: float | None = None,
) -> None:
    """Minimise `loss_at(step)`. Whatever else must survive a restart belongs in model's buffers."""
    path = checkpoint_folder(job) / (re.sub(r"[^\w.-]", "_", part) + ".pt")
    states: dict[str, Any] = {"model": model, "optimizer": optimizer, "schedule": schedule}
    losses = job.losses[part] = _restore(path, states, job.device)
    interval, last_saved = job.config.experiment.checkpoint_seconds, time.monotonic()
    pending: list[Tensor] = []  # read only at a checkpoint, so that a GPU does not wait each step

    def closure() -> Any:
        optimizer.zero_grad()
        (loss := loss_at(step)).backward()
        if largest_gradient is not None:
            torch.nn.utils.clip_grad_norm_(model.parameters(), largest_gradient)
        return loss.detach()

    def checkpoint() -> None:
        losses.extend(torch.stack(pending).tolist())
        pending.clear()
        saved = {name: owner.state_dict() for name, owner in states.items()}
        saved |= {"format_version": FORMAT_VERSION, "losses": losses}
        saved["random"] = torch.get_rng_state()
        if job.device.type == "cuda":
            saved["device_random"] = torch.cuda.get_rng_state(job.device)
        save(path, lambda file: torch.save(saved, file))
        save_history(job)

    with _deferred_signals() as caught:
        for step in trange(len(losses), steps, desc=part, disable=None, leave=False):
            pending.append(optimizer.step(closure))  # type: ignore[arg-type]
            schedule.step()
            if caught or step == steps - 1 or time.monotonic() - last_saved > interval:
                checkpoint()
                last_saved = time.monotonic()
            if caught:
                raise KeyboardInterrupt(caught[0])
