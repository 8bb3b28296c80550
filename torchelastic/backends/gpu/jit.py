"""How Triton kernels are declared and launched."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

# What a kernel's values are. Triton evaluates annotations, and accepts only its own types.
Pointer: TypeAlias = tl.tensor
Block: TypeAlias = tl.tensor
Scalar: TypeAlias = tl.tensor
Several: TypeAlias = tl.tuple

helper = triton.jit
barrier = tl.debug_barrier  # for a program's own threads, and in spite of its name not optional


def kernel(function: Callable[..., None]) -> Any:
    """An entry point. No number specialises it but its block sizes.

    Tensors may come in named tuples. Numbers may not, since Triton would specialise on those.
    """
    parameters = inspect.signature(function).parameters.values()
    return triton.jit(do_not_specialize=[p.name for p in parameters if p.name.islower()])(function)


def block_for(size: int) -> int:
    return max(triton.next_power_of_2(size), 32)


def warps_for(block: int) -> int:
    """One element a thread as far as that goes, which keeps float64 work in registers."""
    return min(block // 32, 8)


def options(warps: int, is_nvidia: bool) -> dict[str, Any]:
    # Left to itself, ptxas spills a word or two to save registers that no one else needs.
    limits = {"maxnreg": 168} if is_nvidia else {}
    return {"num_warps": warps, "num_stages": 1, "enable_fp_fusion": True, **limits}


def _as_passed(arg: Any) -> Any:
    if isinstance(arg, tuple):
        return arg._make(map(_as_passed, arg))  # type: ignore[attr-defined]
    if isinstance(arg, Tensor):
        return arg.detach().contiguous()
    arg = arg.item() if isinstance(arg, np.generic) else arg  # Triton refuses NumPy's numbers
    return int(arg) if isinstance(arg, bool) else arg


def launch(entry: Any, programs: int, *args: Any, warps: int = 1, **blocks: int) -> None:
    """Run `programs` copies. Tensors that the kernel writes into must be contiguous."""
    if programs:
        submit(entry, programs, list(map(_as_passed, args)), warps, blocks)


def submit(
    entry: Any, programs: int, values: list[Any], warps: int, blocks: dict[str, int]
) -> None:
    first = values[0][0] if isinstance(values[0], tuple) else values[0]
    on_device = torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext()
    with on_device, np.errstate(all="ignore"):  # the interpreter would warn of masked lanes
        entry[(programs,)](*values, **options(warps, torch.version.hip is None), **blocks)
