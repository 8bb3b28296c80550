"""An operation is one computation, written once in plain torch and again as kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .choice import backend_for
from .tracing import is_concrete

Result = TypeVar("Result")


@dataclass(frozen=True)
class Operation(Generic[Result]):
    """Calling it runs the version that suits its first argument's device.

    All versions take the same arguments, need real values, and carry no gradient. A kernel
    version imports its kernel when called, because numba and Triton are slow to load.
    """

    reference: Callable[..., Result]
    cpu: Callable[..., Result]

    def __call__(self, first: Tensor, *others: Any) -> Result:
        version = self.reference if backend_for(first.device) == "torch" else self.cpu
        return version(first, *others)

    def in_backward(self, gradient: Tensor) -> Callable[..., Result]:
        """The version for a backward pass: torch's, if that is itself differentiated or batched."""
        return self if is_concrete(gradient) and not torch.is_grad_enabled() else self.reference
