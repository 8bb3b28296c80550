"""An operation is one computation, written once in plain torch and again as kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from torch import Tensor

from .choice import backend_for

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
