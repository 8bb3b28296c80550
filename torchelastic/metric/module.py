"""The elastic metric as a module."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from ..backends.host import hosted, widest_float
from ..backends.tracing import is_concrete, tracks_gradient
from ..curves.angles import bends, turning_number
from ..curves.inputs import Points, as_rows, check_result
from ..errors import ShapeError, check_choice
from . import chain, galerkin
from .energy import SCHEMES, PlainMetric, energy

DEFAULT_WEIGHTS = 0.25, 1.0  # the a and b of the square-root velocity metric
_STRAIGHT = "a closed curve cannot be a straight line; for open curves use closed=False"


class Versioned(nn.Module):
    """A module whose state dict says which format it is in."""

    FORMAT_VERSION = 1

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("format_version", torch.tensor(self.FORMAT_VERSION))

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        """As `to` does, but narrowing to float32 on the way to a device without float64."""

        def narrowed_if_need_be(tensor: Tensor) -> Tensor:
            if tensor.dtype == torch.float64:
                device = fn(tensor.new_empty(0, dtype=torch.float32)).device
                tensor = tensor.to(widest_float(device))
            return fn(tensor)

        return super()._apply(narrowed_if_need_be, recurse)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        version = int(state_dict.get(prefix + "format_version", self.FORMAT_VERSION))
        if version > self.FORMAT_VERSION:
            raise ShapeError(f"This state dict has format version {version}; upgrade torchelastic.")
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class ElasticMetric(Versioned):
    """The quotient elastic metric: the prices of stretching and of bending a curve.

    The defaults are the square-root velocity metric. Only a/b changes which points are matched;
    scaling both by c scales distances by √c.

    Parameters
    ----------
    a, b : float or Tensor
        The prices of stretching and of bending. Either may be a tensor that requires a gradient.
    closed : bool
        Whether curves are closed.
    scheme : str
        How the energy of a path of rods is discretised: `"galerkin"`, or the paper's `"chain"`.
    learnable : bool
        Whether a and b are parameters. They are trained through their logarithms.

    Attributes
    ----------
    a, b : Tensor
        Their present values.

    Raises
    ------
    ShapeError
        Unless a and b are positive and finite. Its methods raise for NaN or unequal sizes.

    Examples
    --------
    >>> soft = te.ElasticMetric(a=0.05)
    >>> hands = te.shapes.hand(), te.shapes.hand(missing=2)
    >>> te.distance(*hands, soft) < te.distance(*hands)
    tensor(True)
    """

    initial_a: Tensor
    initial_b: Tensor
    log_gain: Tensor

    def __init__(
        self,
        a: float | Tensor = 0.25,
        b: float | Tensor = 1.0,
        *,
        closed: bool = True,
        scheme: str = "galerkin",
        learnable: bool = False,
    ) -> None:
        super().__init__()
        check_choice("scheme", scheme, SCHEMES)
        self.closed, self.scheme, self.learnable = bool(closed), scheme, learnable
        self.register_buffer("initial_a", _positive("a", a))
        self.register_buffer("initial_b", _positive("b", b))
        # One layout for both kinds, so that a learnt state dict loads into a fixed metric.
        device = self.initial_a.device
        log_gain = torch.zeros(2, dtype=widest_float(device), device=device)
        if learnable:
            self.log_gain = nn.Parameter(log_gain)
        else:
            self.register_buffer("log_gain", log_gain)

    @property
    def a(self) -> Tensor:
        return self._weights()[0]

    @property
    def b(self) -> Tensor:
        return self._weights()[1]

    def _weights(self) -> tuple[Tensor, Tensor]:
        # Bounded, since a wild optimiser step would otherwise round the gain to 0 or infinity.
        limit = 8 if self.log_gain.dtype == torch.float16 else 20
        gains = self.log_gain.clamp(-limit, limit).exp().unbind()
        return self.initial_a * gains[0], self.initial_b * gains[1]

    @hosted(has_gpu_kernels=True)
    def inner(self, theta: Points, u: Points, v: Points) -> Tensor:
        """The inner product G(u, v) of two motions of a shape.

        Parameters
        ----------
        theta : Tensor
            `(..., n)` tangent angles, as from `to_angles`.
        u, v : Tensor
            `(..., n)` rates of change of those angles.

        Returns
        -------
        Tensor
            `(...)`.

        Examples
        --------
        >>> theta = te.to_angles(te.shapes.star())
        >>> te.ElasticMetric().inner(theta, theta.sin(), theta.sin()) > 0
        tensor(True)
        """
        (theta, u, v), dtype = as_rows(theta=theta, u=u, v=v)
        a, b, closed, scheme = plain_metric(self, theta.device)
        inner = chain.inner if scheme == "chain" else galerkin.inner
        value = inner(self._bends(theta), u, v, a, b, closed)
        check_result(value, _STRAIGHT, theta=theta, u=u, v=v)
        return value.to(dtype)

    @hosted(has_gpu_kernels=True)
    def energy(self, angles: Points) -> Tensor:
        """½∫G(θ̇, θ̇)dt along paths over t in [0, 1].

        Parameters
        ----------
        angles : Tensor
            `(..., steps + 1, n)`.

        Returns
        -------
        Tensor
            `(...)`.

        Examples
        --------
        >>> te.ElasticMetric().energy(te.to_angles(te.shapes.star()).expand(3, -1))
        tensor(0.)
        """
        path, dtype = as_path(angles)
        value = energy(path, plain_metric(self, path.device))
        check_result(value, _STRAIGHT, angles=path)
        return value.to(dtype)

    @hosted(has_gpu_kernels=True)
    def riesz(self, theta: Points, xi: Points) -> Tensor:
        """The paper's β: the motion with G(u, β) = mean(u ξ) for all u, in the chain scheme.

        Parameters
        ----------
        theta, xi : Tensor
            `(..., n)` tangent angles, and the derivative ξ to be represented.

        Returns
        -------
        Tensor
            `(..., n)`.

        Examples
        --------
        >>> theta = te.to_angles(te.shapes.ellipse())
        >>> te.ElasticMetric().riesz(theta, (2 * theta).sin()).shape
        torch.Size([100])
        """
        (theta, xi), dtype = as_rows(theta=theta, xi=xi)
        a, b, closed, _ = plain_metric(self, theta.device)
        beta = chain.riesz(self._bends(theta), xi, a, b, closed)
        check_result(beta, "β does not exist on a flat closed curve", theta=theta, xi=xi)
        return beta.to(dtype)

    def _bends(self, theta: Tensor) -> Tensor:
        return bends(theta, turning_number(theta) if self.closed else None)

    def extra_repr(self) -> str:
        weights = f"a={self.a.item():.4g}, b={self.b.item():.4g}, " if is_concrete(self.a) else ""
        return f"{weights}closed={self.closed}, scheme={self.scheme!r}, learnable={self.learnable}"


def _positive(name: str, value: float | Tensor) -> Tensor:
    try:
        if isinstance(value, Tensor) and value.requires_grad:
            tensor = value if value.ndim == 0 else value.view(())
        else:
            dtype = widest_float((value if isinstance(value, Tensor) else torch.empty(0)).device)
            tensor = torch.as_tensor(value, dtype=dtype).reshape(()).clone()
        valid = not is_concrete(tensor) or 0 < tensor.item() < float("inf")
    except (TypeError, ValueError, RuntimeError):
        valid = False
    if not valid:
        raise ShapeError(f"{name} must be one positive, finite number, not {value!r}.")
    return tensor


def as_path(angles: Points) -> tuple[Tensor, torch.dtype]:
    (path,), dtype = as_rows(angles=angles)
    if path.ndim < 2 or path.shape[-2] < 2:
        raise ShapeError(f"A path is (..., steps + 1, n) with steps ≥ 1, not {tuple(path.shape)}.")
    return path, dtype


def check_metric(metric: object) -> None:
    if metric is not None and not isinstance(metric, ElasticMetric):
        raise ShapeError(f"metric must be an ElasticMetric or None, not {type(metric).__name__}.")


def metric_for(metric: ElasticMetric | None, *curves: Any) -> ElasticMetric | None:
    """The metric given, or else the default one: open, if these are open `Outlines`."""
    check_metric(metric)
    flags = [getattr(given, "closed", None) for given in curves if not isinstance(given, Tensor)]
    kinds = {kind for flag in flags if isinstance(flag, list) for kind in flag}
    if metric is not None or False not in kinds:
        return metric
    if True in kinds:
        raise ShapeError(
            "Some outlines are open and some closed; pass ElasticMetric(closed=True) or False."
        )
    return ElasticMetric(closed=False)


def is_closed(metric: ElasticMetric | None) -> bool:
    check_metric(metric)
    return metric is None or metric.closed


def plain_metric(metric: ElasticMetric | None, device: torch.device) -> PlainMetric:
    if metric is None:
        one = torch.ones((), dtype=torch.float64, device=device)
        return PlainMetric(one * DEFAULT_WEIGHTS[0], one * DEFAULT_WEIGHTS[1], True, "galerkin")
    # Moved before it is widened, since the metric's own device may have no float64.
    a, b = (
        weight.to(device, non_blocking=device.type != "cpu").double()
        for weight in metric._weights()
    )
    return PlainMetric(a, b, metric.closed, metric.scheme)


def check_weights(a: Tensor, b: Tensor) -> tuple[float, float]:
    """The values of a and b, which training or loading may have spoilt since they were checked."""
    weights = a.item(), b.item()
    if not all(0 < weight < float("inf") for weight in weights):
        raise ShapeError(f"a and b must be positive and finite, but have become {weights}.")
    return weights


def fixed_weights(metric: ElasticMetric | None) -> tuple[float, float] | None:
    """The values of a and b, unless something may differentiate them."""
    if metric is None:
        return DEFAULT_WEIGHTS
    a, b, log_gain = metric.initial_a, metric.initial_b, metric.log_gain
    if tracks_gradient(a, b, log_gain) or not is_concrete(log_gain):
        return None
    return check_weights(*metric._weights()) if any(log_gain.tolist()) else check_weights(a, b)
