"""Timing, and the pairs that are timed."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torchelastic as te

from ..support.job import Job, Result


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def timed(work: Callable[..., Any], *args: Any, **options: Any) -> tuple[float, Any]:
    begin = time.perf_counter()
    value = work(*args, **options)
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - begin, value


def beside(work: str, ours: float, peer: str, theirs: float, **accuracy: Any) -> Result:
    """Print and return one row. The times are seconds for the same work."""
    notes = "".join(f"  {key}={value:.3g}" for key, value in accuracy.items())
    print(
        f"{work}: {ours * 1e3:.3g} ms; {peer}: {theirs * 1e3:.4g} ms; {theirs / ours:,.2f}x{notes}",
        flush=True,
    )
    return {
        "work": work,
        "seconds": ours,
        "peer": peer,
        "peer_seconds": theirs,
        "ratio": theirs / ours,
        **accuracy,
    }


@dataclass
class Bench:
    job: Job
    outlines: te.Outlines

    def pairs(self, count: int) -> tuple[list[Tensor], list[Tensor]]:
        """Raw outlines, never paired with themselves. A shorter list begins a longer one."""
        curves = self.outlines.curves
        generator = torch.Generator().manual_seed(self.job.config.seed)
        draws = torch.randint(2**30, (count, 2), generator=generator).tolist()
        firsts = [first % len(curves) for first, _ in draws]
        seconds = [
            (k + 1 + gap % (len(curves) - 1)) % len(curves)
            for k, (_, gap) in zip(firsts, draws, strict=True)
        ]
        return [curves[k] for k in firsts], [curves[k] for k in seconds]

    def polygons(self, curves: list[Tensor], points: int = 100) -> Tensor:
        """As peers need them: evenly spaced points. Their time leaves this step out."""
        return te.to_points(te.to_angles(curves, points))

    def in_turns(self, *works: Callable[[], Any]) -> list[float]:
        """Each one's median after a warm-up. Taking turns, they share any change in the load.

        Quick work is repeated more, to fill half a second.
        """
        repeats, rounds = self.job.config.experiment.repeats, list[list[float]]()
        for work in works:
            work()
        while len(rounds) < repeats or sum(map(sum, rounds)) < 0.1 * repeats:
            rounds.append([timed(work)[0] for work in works])
        return [statistics.median(times) for times in zip(*rounds, strict=True)]

    def time(self, work: Callable[..., Any], *args: Any, **options: Any) -> float:
        return self.in_turns(lambda: work(*args, **options))[0]
