"""How kernels are compiled and cached."""

from collections.abc import Callable
from typing import Any

import numba
from numpy.typing import NDArray

from . import first_use
from .cache import cached

Array = NDArray[Any]
Arrays = tuple[Array, ...]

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
    return cached(numba.njit(**_OPTIONS)(function))


def uncounted_kernel(function: Callable[..., None]) -> Callable[..., None]:
    """A kernel that makes no arrays, and so need not count a reference for each row it slices."""
    return cached(numba.njit(_nrt=False, **_OPTIONS)(function))


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call. It is cached as part of them.

    It counts no references, which is quicker, so it must not make or return arrays.
    """
    returned = function.__annotations__.get("return")
    if returned is Array or hasattr(returned, "_fields"):
        raise TypeError(f"{function.__name__} returns arrays, so it must be `allocating`.")
    return numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


def allocating(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that makes or returns arrays."""
    return numba.njit(no_cpython_wrapper=True, _nrt=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper for inner loops, merged into its caller."""
    return numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)(function)


first_use.listen()
