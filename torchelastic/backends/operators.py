"""Registers searches and checks as torch operators, which compile and vmap treat as one step.

Their bodies get real values, so they may branch, raise and call kernels. They have no
derivative: callers pass detached tensors, and recompute in torch whatever needs one.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .private import without_autocast

Outputs = tuple[Tensor, ...]

_library = torch.library.Library("torchelastic", "DEF")
# Their bodies read values, which a CUDA graph cannot replay. Older torches lack the tag.
_TAGS = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []


def custom_operator(
    schema: str, shapes: Callable[..., Outputs], *, batched: int
) -> Callable[[Callable[..., Outputs]], Callable[..., Outputs]]:
    """Define an operator whose first `batched` arguments and outputs share leading dimensions.

    `shapes` takes the same arguments and returns empty outputs.
    """
    name = schema.partition("(")[0]

    def register(body: Callable[..., Outputs]) -> Callable[..., Outputs]:
        _library.define(schema, tags=_TAGS)
        operator = getattr(torch.ops.torchelastic, name).default

        def run(*args: Any) -> Outputs:
            with without_autocast():
                return tuple(output.contiguous() for output in body(*args))

        def vmapped(info: Any, dims: tuple[int | None, ...], *args: Any) -> tuple[Outputs, int]:
            pairs = list(zip(args, dims, strict=True))
            if any(dim is not None for dim in dims[batched:]):
                runs = [
                    operator(*(arg if dim is None else arg.select(dim, k) for arg, dim in pairs))
                    for k in range(info.batch_size)
                ]
                return tuple(map(torch.stack, zip(*runs, strict=True))), 0
            leading = [
                arg.expand(info.batch_size, *arg.shape) if dim is None else arg.movedim(dim, 0)
                for arg, dim in pairs[:batched]
            ]
            return operator(*leading, *args[batched:]), 0

        _library.impl(name, run, "CompositeExplicitAutograd")
        torch.library.register_fake(operator, shapes, lib=_library)
        torch.library.register_vmap(operator, vmapped, lib=_library)
        return operator

    return register
