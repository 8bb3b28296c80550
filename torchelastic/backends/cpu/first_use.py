"""What happens around a kernel's first compilation, to explain the pause and to shorten it."""

import gc
import logging
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import event

_MEANWHILE: dict[Any, Callable[[], None]] = {}
_PATIENCE = 60  # seconds to wait for the other core
# The package is stood in for, since importing it would load torch, which kernels do not need.
_HELPER = """
import sys, types
sys.modules["torchelastic"] = types.ModuleType("torchelastic")
sys.modules["torchelastic"].__path__ = [{folder!r}]
from {job.__module__} import {job.__name__} as job
job()
"""


def compile_meanwhile(first: Any, compile_second: Callable[[], None]) -> None:
    """While the kernel `first` compiles, let another core fill the cache for a second one."""
    _MEANWHILE[first] = compile_second


def _start_helper(dispatcher: Any) -> "subprocess.Popen[bytes] | None":
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    is_python = Path(sys.executable or "").name.startswith("python")  # not if embedded or frozen
    job = _MEANWHILE.get(dispatcher)
    if job is None or not is_python or (cores or 1) < 2 or dispatcher.stats.cache_path is None:
        return None
    code = _HELPER.format(folder=str(Path(__file__).parents[2]), job=job)
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    try:
        return subprocess.Popen([sys.executable, "-P", "-c", code], **quiet)
    except OSError:  # this process will then compile both
        return None


class _Compiling(event.Listener):
    """numba sends these events only on a cache miss."""

    announced = was_collecting = False
    depth = 0
    helper: "subprocess.Popen[bytes] | None" = None

    def on_start(self, event: Any) -> None:
        if not event.data["dispatcher"].py_func.__module__.startswith(__package__):
            return
        if not self.announced:
            self.announced = True
            logging.getLogger("torchelastic").warning(
                "torchelastic: compiling CPU kernels on first use; later runs load them from disk."
            )
        if self.depth == 0:  # numba makes millions of objects, and the collector would rescan them
            self.was_collecting = gc.isenabled()
            gc.disable()
            self.helper = _start_helper(event.data["dispatcher"])
        self.depth += 1

    def on_end(self, event: Any) -> None:
        if event.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.depth -= 1
            if self.depth == 0 and self.was_collecting:
                gc.enable()
            if self.depth == 0 and self.helper is not None:
                try:
                    self.helper.wait(_PATIENCE)
                except subprocess.TimeoutExpired:
                    self.helper.kill()


def listen() -> None:
    event.register("numba:compile", _Compiling())
