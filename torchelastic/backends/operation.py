"""An operation is one computation, written once in plain torch and again as kernels."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .choice import backend_for, distrust, requested_backend, use_backend
from .host import CPU, moved
from .tracing import is_concrete

Result = TypeVar("Result")

CHECKED_RODS = 100  # the default n, so that a check compiles what most calls will run
MOST_LANES = 2048  # that a GPU kernel keeps in registers
GPU_OPERATIONS: list["Operation[Any]"] = []


@dataclass(frozen=True)
class GpuVersion:
    """A Triton version, and what is needed to check it on a device that it has never met."""

    run: Callable[..., Any]
    example: Callable[[int], tuple[Any, ...]]  # CPU arguments at a given resolution
    lanes: Callable[..., int] = lambda *_: 0  # how many these arguments need
    tolerance: float = 1e-7
    summary: Callable[..., Any] = lambda *results: results  # of what no tie can change
    passed_on: set[torch.device] = field(default_factory=set)


@dataclass(frozen=True)
class Operation(Generic[Result]):
    """Calling it runs the version that suits its first argument's device.

    All versions take the same arguments, need real values, and carry no gradient. A kernel
    version imports its kernel when called, because numba and Triton are slow to load.
    """

    reference: Callable[..., Result]
    cpu: Callable[..., Result]
    gpu: GpuVersion | None = None

    def __post_init__(self) -> None:
        if self.gpu:
            GPU_OPERATIONS.append(self)

    def __call__(self, *args: Any) -> Result:
        device = args[0].device
        backend = backend_for(device)
        if backend == "torch":
            return self.reference(*args)
        if backend == "triton" and self.gpu and self.gpu.lanes(*args) <= MOST_LANES:
            if requested_backend() == "triton":
                return self.gpu.run(*args)
            try:
                if device not in self.gpu.passed_on:
                    self.check(device, CHECKED_RODS)
                    self.gpu.passed_on.add(device)
                return self.gpu.run(*args)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # compilers and drivers raise all kinds
                cause = str(error).strip().splitlines() or [""]
                distrust(device, f"{self.gpu.run.__name__}: {type(error).__name__}: {cause[-1]}")
        if device.type == "cpu":
            return self.cpu(*args)
        return moved(self.cpu(*moved(args, CPU)), device)

    def check(self, device: torch.device, n: int) -> None:
        """Raise unless the GPU version agrees with the CPU's on its example."""
        assert self.gpu
        with use_backend("host"), torch.no_grad(), CPU:
            example = self.gpu.example(n)
            results = self.cpu(*example), moved(self.gpu.run(*moved(example, device)), CPU)
        summaries = (
            self.gpu.summary(*(own if isinstance(own, tuple) else [own])) for own in results
        )
        for expected, found in zip(*summaries, strict=True):
            error = (found - expected).abs().max() / (expected.abs().max() + 1e-6)
            if not error <= self.gpu.tolerance:
                raise ArithmeticError(f"it differs from the CPU's result by {error:.1e}")

    def in_backward(self, gradient: Tensor) -> Callable[..., Result]:
        """The version for a backward pass: torch's, if that is itself differentiated or batched."""
        return self if is_concrete(gradient) and not torch.is_grad_enabled() else self.reference


def example_numbers(*shape: int) -> Tensor:
    """From -1 to 1, and always the same, without touching torch's own generator."""
    return (
        2 * torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) - 1
    )


def example_curves(count: int, points: int) -> Tensor:
    """Alike but lopsided closed curves, so that every pair has one clear best match."""
    turn = torch.arange(points, dtype=torch.float64) * (2 * math.pi / points)
    depth = torch.linspace(0.15, 0.25, count, dtype=torch.float64)[:, None]
    radius = 1 + depth * (3 * turn).cos() + 0.2 * (2 * turn + 1).sin()
    return torch.stack([radius * turn.cos(), radius * turn.sin()], -1)
