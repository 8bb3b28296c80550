"""Explains the pause of a kernel's first compilation, and shortens it."""

import gc
import logging
from typing import Any

from numba.core import event


def _is_ours(event: Any) -> bool:
    """Every compilation in the process comes here, and a user's function may have no module."""
    function = getattr(event.data.get("dispatcher"), "py_func", None)
    return str(getattr(function, "__module__", "")).startswith("torchelastic.")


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
