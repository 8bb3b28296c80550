"""One computation in up to three versions: a torch reference, a numba kernel and a Triton kernel.

A GPU kernel is checked against the CPU's the first time that it meets a device.
"""

import importlib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .choice import backend_for, requested_backend, use_backend
from .first_calls import Effort, NotCompiledError, may_compile
from .host import CPU, moved
from .tracing import is_concrete

Result = TypeVar("Result")
Arguments = tuple[Any, ...]

CHECKED_RODS = 100  # the default n, so that a check compiles what most calls will run
MOST_LANES = 2048  # that a GPU kernel keeps in registers
_LONGEST_CAUSE = 2000  # characters of an error that a warning repeats
GPU_OPERATIONS: list["Operation[Any]"] = []


def always(*_: Any) -> bool:
    return True


def is_plane(points: Tensor, *_: Any) -> bool:
    return points.shape[-1] == 2


def _as_they_are(example: Arguments, result: Any) -> Sequence[Tensor]:
    return [field[None] for field in (result if isinstance(result, tuple) else [result])]


@dataclass(frozen=True)
class GpuVersion:
    """A Triton version, and what is needed to check it on a device that it has never met."""

    name: str  # of its function, with its path within the package
    examples: Callable[[int], list[Arguments]]  # on the CPU, at a given resolution
    lanes: Callable[..., int] = lambda *_: 0  # how many these arguments need
    takes: Callable[..., bool] = always
    # What to compare of an example's result, with a row for each item, and how nearly.
    measures: Callable[[Arguments, Any], Sequence[Tensor]] = _as_they_are
    tolerance: float | tuple[float, ...] = 1e-7
    misses: int = 0  # items of an example that may differ, since rounding can decide a near tie
    is_trusted_on: dict[torch.device, bool] = field(default_factory=dict)

    def suits(self, args: Arguments) -> bool:
        return self.takes(*args) and self.lanes(*args) <= MOST_LANES

    def load(self) -> Callable[..., Any]:
        module, _, function = self.name.rpartition(".")
        return getattr(importlib.import_module(f"torchelastic.{module}"), function)


@dataclass(frozen=True)
class Operation(Generic[Result]):
    """Calling it runs the version that suits its first tensor's device.

    All versions take the same arguments, need real values, and carry no gradient. A kernel
    version imports its kernel when called, because numba and Triton are slow to load.
    """

    reference: Callable[..., Result]
    cpu: Callable[..., Result]
    gpu: GpuVersion | None = None
    # Whether the reference runs there, on the kernels of any steps within it.
    stays_on_gpu: Callable[..., bool] = lambda *_: False
    effort: Effort = field(default_factory=Effort)

    def __post_init__(self) -> None:
        if self.gpu:
            GPU_OPERATIONS.append(self)

    def __call__(self, *args: Any) -> Result:
        device = (args[0] if isinstance(args[0], Tensor) else args[0][0]).device
        backend = backend_for(device)
        if backend == "torch" or (backend == "triton" and self.stays_on_gpu(*args)):
            return self.reference(*args)
        if backend == "triton" and self.gpu and self.gpu.suits(args):
            if requested_backend() == "triton":
                return self.gpu.load()(*args)
            if (result := self._if_trusted(self.gpu, device, args)) is not None:
                return result
        if device.type == "cpu":
            return self._on_cpu(args)
        return moved(self.cpu(*moved(args, CPU)), device)

    def _on_cpu(self, args: Arguments) -> Result:
        """The kernel's result, unless compiling it is not yet worth while: see first_calls.py."""
        effort = self.effort
        if effort.spent >= effort.compiling or requested_backend() != "auto":
            return self.cpu(*args)
        token = may_compile.set(False)
        try:
            return self.cpu(*args)
        except NotCompiledError:
            effort.spent += effort.reference(*args)
        finally:
            may_compile.reset(token)
        is_due = effort.spent >= effort.compiling
        with use_backend("kernels" if is_due else "torch"):
            return (self.cpu if is_due else self.reference)(*args)

    def _if_trusted(self, gpu: GpuVersion, device: torch.device, args: Arguments) -> Any:
        """The GPU's result; or None, now and from now on, if its kernels fail here."""
        if gpu.is_trusted_on.get(device) is False:
            return None
        try:
            is_capturing = device.type == "cuda" and torch.cuda.is_current_stream_capturing()
            if device not in gpu.is_trusted_on and not is_capturing:  # a check would wait
                self.check(device, CHECKED_RODS)
                gpu.is_trusted_on[device] = True
            return gpu.load()(*args)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # compilers and drivers raise all kinds
            cause = f"{type(error).__name__}: {str(error).strip()[-_LONGEST_CAUSE:]}"
        # A kernel that passed its check, and still does, was given bad arguments.
        if gpu.is_trusted_on.get(device) and self._still_works(device):
            result = moved(self.cpu(*moved(args, CPU)), device)  # which may raise a clearer error
            message = f"The GPU's {gpu.name} refused this call, which the CPU took: {cause}"
        else:
            result, gpu.is_trusted_on[device] = None, False
            message = (
                f"The GPU's {gpu.name} is off on {device}, and the CPU takes its work: {cause}"
            )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return result

    def _still_works(self, device: torch.device) -> bool:
        try:
            self.check(device, CHECKED_RODS)
        except Exception:  # as above
            return False
        return True

    def check(self, device: torch.device, n: int) -> None:
        """Raise unless the GPU version agrees with the CPU's on its examples."""
        assert self.gpu
        with use_backend("host"), torch.no_grad(), CPU:
            for example in self.gpu.examples(n):
                results = self.cpu(*example), moved(self.gpu.load()(*moved(example, device)), CPU)
                _compare(self.gpu, *(self.gpu.measures(example, result) for result in results))

    def in_backward(self, gradient: Tensor) -> Callable[..., Result]:
        """The version for a backward pass: torch's, if that is itself differentiated or batched."""
        return self if is_concrete(gradient) and not torch.is_grad_enabled() else self.reference


def _compare(gpu: GpuVersion, expected: Sequence[Tensor], found: Sequence[Tensor]) -> None:
    limits = gpu.tolerance if isinstance(gpu.tolerance, tuple) else [gpu.tolerance] * len(found)
    for wanted, actual, tolerance in zip(expected, found, limits, strict=True):
        wanted, actual = (rows.double().reshape(len(rows), -1) for rows in (wanted, actual))
        errors = (actual - wanted).norm(dim=1) / (wanted.norm(dim=1) + 1e-6)
        if (~(errors <= tolerance)).sum() > gpu.misses or errors.isnan().any():
            raise ArithmeticError(f"it differs from the CPU's result by {errors.max():.1e}")


def example_numbers(*shape: int) -> Tensor:
    """From -1 to 1, and always the same, without touching torch's own generator."""
    generator = torch.Generator().manual_seed(0)
    return 2 * torch.rand(shape, dtype=torch.float64, generator=generator) - 1


def example_curves(count: int, points: int) -> Tensor:
    """Lopsided closed curves, so unlike that matching them takes every kind of step."""
    turn = torch.arange(points, dtype=torch.float64) * (2 * math.pi / points)
    waves = torch.arange(2, 10)[:, None]
    depths, phases = example_numbers(2, count, len(waves), 1)
    radius = (depths / waves**0.5 * 0.6 * (waves * turn + math.pi * phases).cos()).sum(1).exp()
    return torch.stack([radius * turn.cos(), radius * turn.sin()], -1)
