"""How kernels are compiled and cached."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event
from numpy.typing import NDArray

Array = NDArray[Any]

# Fused multiply-adds only. With reassociation, fresh and cached code round differently, and a
# resumed run would not match a whole one.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile an entry point `function(begin, end, ...)` that handles items begin to end."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable, so each process compiles afresh
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call. It is cached as part of them."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper for inner loops, merged into its caller."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


class _CompileNotice(event.Listener):
    """Explains the pause, once. numba sends this event only when its cache misses."""

    shown = False

    def on_start(self, event: Any) -> None:
        if not self.shown and event.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.shown = True
            logging.getLogger("torchelastic").warning(
                "torchelastic: compiling CPU kernels on first use; later runs load them from disk."
            )

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
