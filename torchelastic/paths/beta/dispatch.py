"""The autograd function that hands β to a path, from torch or from the GPU's kernel."""

from typing import Any

import torch
from torch import Tensor

from ...backends.choice import requested_backend, use_backend
from ...backends.first_order import no_second_derivative
from ...backends.operation import GpuVersion, Operation, example_numbers
from ...backends.tracing import is_concrete
from ...curves.inputs import check_result
from ...metric.energy.dispatch import example_paths
from ...metric.plain import PlainMetric
from .reference import beta_of


def _examples(n: int) -> list[tuple[Any, ...]]:
    return [(path, example_numbers(len(path), 1, n), metric) for path, metric in example_paths(n)]


find_beta = Operation(
    beta_of,
    beta_of,
    GpuVersion("paths.beta.gpu.beta_of", _examples, lambda path, *_: path.shape[-1]),
)


class InjectBeta(torch.autograd.Function):
    """Passes on the inner slices of `path`, and gives `parameter` β in place of a derivative."""

    generate_vmap_rule = True

    @staticmethod
    def forward(parameter: Tensor, path: Tensor, a: Tensor, b: Tensor, closed: bool) -> Tensor:
        return path[..., 1:-1, :].clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:4])
        ctx.closed = inputs[4]
        ctx.backend = requested_backend() if is_concrete(output) else None

    @staticmethod
    def backward(ctx: Any, derivative: Tensor) -> tuple[Tensor | None, ...]:
        parameter, path, a, b = ctx.saved_tensors
        metric = PlainMetric(a, b, ctx.closed, "chain")
        if ctx.backend is None:
            beta = beta_of(path, derivative, metric)
        else:
            with use_backend(ctx.backend):
                beta = find_beta.in_backward(derivative)(path, derivative, metric)
        check_result(beta, "β does not exist on a flat closed curve; use gradient='exact'")
        return no_second_derivative(beta, parameter), None, None, None, None
