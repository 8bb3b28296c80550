"""Hands tensors to a numba kernel, on several threads.

numba's own thread pools either abort after a fork or are unsafe to enter from two threads, and
neither can be interrupted. Kernels release the GIL instead, and take short runs of items here.
"""

import contextlib
import contextvars
import functools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tracing import refuse_jit_tracing

_QUICK_PATH = 10_000  # angles


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process, since threads do not survive a fork."""
    return ThreadPoolExecutor(max(32, os.cpu_count() or 1), thread_name_prefix="torchelastic")


def _as_arrays(value: Any) -> Any:
    if isinstance(value, Tensor):
        # NumPy copies, since torch's threads would go on spinning on the cores that we need.
        return np.asarray((value.detach() if value.requires_grad else value).numpy(), order="C")
    # A plain tuple, so that a kernel is compiled once whatever its groups are called.
    return tuple(map(_as_arrays, value)) if isinstance(value, tuple) else value


def launch(
    kernel: Callable[..., None], count: int, grain: int, *args: Any, stop: Tensor | None = None
) -> None:
    """Call `kernel(begin, end, *args)` over `count` items, `grain` at a time.

    Tensors arrive as arrays, also within tuples. Those that the kernel writes into must be
    contiguous. Where one item may take long, the kernel watches a `stop` flag among its arguments,
    which Ctrl-C sets.
    """
    refuse_jit_tracing()
    arrays = _as_arrays(args)
    grain = max(grain, 1)
    if 0 < count <= grain and stop is None:
        return kernel(0, count, *arrays)
    waiting = deque(range(0, count, grain))

    def work() -> None:
        while True:
            try:
                begin = waiting.popleft()
            except IndexError:
                return
            kernel(begin, min(begin + grain, count), *arrays)

    threads = min(torch.get_num_threads(), len(waiting))
    # A thread that is inside a kernel cannot hear Ctrl-C, so for long items this one only waits.
    others = []
    with contextlib.suppress(RuntimeError):  # no pool takes work once the main thread has ended
        for _ in range(threads - (stop is None)):
            others.append(_pool(os.getpid()).submit(contextvars.copy_context().run, work))
    try:
        if stop is None or not others:
            work()
        for other in others:
            other.result()
    finally:
        waiting.clear()  # on Ctrl-C, the others stop after their current run
        if stop is not None:
            stop.fill_(True)
        for other in others:
            other.result()


def launch_descent(
    kernel: Callable[..., None], count: int, grain: int, size: int, *args: Any
) -> None:
    """For a solver of paths of `size` angles, whose last argument is a flag that stops it."""
    stop = torch.zeros(1, dtype=torch.bool, device="cpu")
    launch(kernel, count, grain, *args, stop, stop=stop if size > _QUICK_PATH else None)
