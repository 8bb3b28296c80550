"""Hands tensors to a numba kernel, on several threads.

numba's own thread pools either abort after a fork or are unsafe to enter from two threads, and
neither can be interrupted. Kernels release the GIL instead, and take short runs of items here.
"""

import functools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process, since threads do not survive a fork."""
    return ThreadPoolExecutor(max(32, os.cpu_count() or 1), thread_name_prefix="torchelastic")


def launch(kernel: Callable[..., None], count: int, grain: int, *args: Any) -> None:
    """Call `kernel(begin, end, *args)` over `count` items, `grain` at a time.

    Tensors arrive as arrays. Those that the kernel writes into must be contiguous.
    """
    arrays = [
        arg.contiguous().numpy(force=True) if isinstance(arg, Tensor) else arg for arg in args
    ]
    grain = max(grain, 1)
    waiting = deque(range(0, count, grain))

    def work() -> None:
        while True:
            try:
                begin = waiting.popleft()
            except IndexError:
                return
            kernel(begin, min(begin + grain, count), *arrays)

    threads = min(torch.get_num_threads(), len(waiting))
    others = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        waiting.clear()  # on Ctrl-C, the others stop after their current run
        for other in others:
            other.result()
