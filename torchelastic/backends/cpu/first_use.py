"""What happens around a kernel's first compilation, to explain the pause and to shorten it."""

import contextlib
import gc
import logging
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from numba.core import event

_PATIENCE = 60  # seconds to wait for the other core
# Kernels need neither torch, which the package would load, nor SciPy, which numba would.
_HELPER = """
import os, sys, types
sys.modules["scipy"] = None
sys.modules["torchelastic"] = types.ModuleType("torchelastic")
sys.modules["torchelastic"].__path__ = [{folder!r}]
from {job.__module__} import {job.__name__} as job
job()
os._exit(0)  # without freeing the compiler's objects one by one
"""


def _is_ours(event: Any) -> bool:
    return event.data["dispatcher"].py_func.__module__.startswith(__package__)


def _start_helper(job: Callable[[], None]) -> "subprocess.Popen[bytes] | None":
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    is_python = Path(sys.executable or "").name.startswith("python")  # not if embedded or frozen
    if not is_python or (cores or 1) < 2:
        return None
    code = _HELPER.format(folder=str(Path(__file__).parents[2]), job=job)
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    try:
        return subprocess.Popen([sys.executable, "-P", "-c", code], **quiet)
    except OSError:  # this process will then compile both
        return None


class _Sharing(event.Listener):
    """Starts a helper at the first compilation. numba sends these events only on a cache miss."""

    def __init__(self, job: Callable[[], None]) -> None:
        self.job, self.has_begun = job, False
        self.helper: subprocess.Popen[bytes] | None = None

    def on_start(self, event: Any) -> None:
        if _is_ours(event) and not self.has_begun:
            self.has_begun = True
            if event.data["dispatcher"].stats.cache_path is not None:
                self.helper = _start_helper(self.job)

    def on_end(self, event: Any) -> None:
        pass


@contextlib.contextmanager
def meanwhile(job: Callable[[], None]) -> Iterator[None]:
    """If this block has to compile, let another core fill the cache with what `job` compiles."""
    sharing = _Sharing(job)
    try:
        with event.install_listener("numba:compile", sharing):
            yield
        if sharing.helper is not None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                sharing.helper.wait(_PATIENCE)
    finally:
        if sharing.helper is not None:
            sharing.helper.kill()
            sharing.helper.wait()


class _Compiling(event.Listener):
    announced = was_collecting = False
    depth = 0

    def on_start(self, event: Any) -> None:
        if not _is_ours(event):
            return
        if not self.announced:
            self.announced = True
            logging.getLogger("torchelastic").warning(
                "torchelastic: compiling CPU kernels on first use; later runs load them from disk."
            )
        if self.depth == 0:  # numba makes millions of objects, and the collector would rescan them
            self.was_collecting = gc.isenabled()
            gc.disable()
        self.depth += 1

    def on_end(self, event: Any) -> None:
        if _is_ours(event):
            self.depth -= 1
            if self.depth == 0 and self.was_collecting:
                gc.enable()


def listen() -> None:
    event.register("numba:compile", _Compiling())
