"""The elastic metric as a module."""

import copy
import functools
import math
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..backends.host import hosted, widest_float
from ..backends.tracing import is_concrete, is_free_to_read
from ..curves.angles import bends, turning_number
from ..curves.inputs import Points, as_rows, known_closedness, narrowed
from ..errors import ShapeError, check_choice, check_weights
from . import overrides
from .energy import chain, galerkin
from .energy.dispatch import energy
from .energy.moving import Weights, on_rods
from .energy.reference import SCHEMES
from .plain import PlainMetric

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
            if tensor.requires_grad and any(tensor is buffer for buffer in self._buffers.values()):
                return tensor  # it is the caller's, and a copy would not follow its updates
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
    """The quotient elastic metric: the weights of stretching and of bending a curve.

    The defaults are the square-root velocity metric. Only a/b changes which points are matched;
    scaling both by c scales distances by √c.

    A subclass may override `weights`, or for paths on rods `energy`. A call that cannot honour an
    override refuses it.

    Parameters
    ----------
    a, b : float or Tensor
        The weights of stretching and of bending. Either may be a tensor that requires a gradient,
        and an `nn.Parameter` becomes one of the metric's own.
    closed : bool
        Whether curves are closed.
    scheme : str
        How the energy of a path of rods is discretised: `"galerkin"`, or the paper's `"chain"`.
    learnable : bool
        Whether a and b are parameters. They are trained through their logarithms.

    Attributes
    ----------
    a, b : Tensor
        The weights as they are now, after any training.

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
    # a and b, for when a device cannot be waited for.
    last_read: tuple[float, ...] = DEFAULT_WEIGHTS
    follows_curves = False  # whether open curves overrule `closed`, as in a loss given no metric

    def __init__(
        self,
        a: float | Tensor = 0.25,
        b: float | Tensor = 1.0,
        *,
        closed: bool = True,
        scheme: Literal["galerkin", "chain"] = "galerkin",
        learnable: bool = False,
    ) -> None:
        super().__init__()
        check_choice("scheme", scheme, SCHEMES)
        self.closed, self.scheme, self.learnable = bool(closed), scheme, learnable
        elsewhere = [
            weight.device for weight in (a, b) if isinstance(weight, Tensor) and not weight.is_cpu
        ]
        device = elsewhere[0] if elsewhere else torch.empty(0).device
        for name, value in ("a", a), ("b", b):
            self._hold(f"initial_{name}", _positive(name, value, device))
        # One layout for both kinds, so that a learnt state dict loads into a fixed metric.
        log_gain = torch.zeros(2, dtype=widest_float(device), device=device)
        self._hold("log_gain", nn.Parameter(log_gain) if learnable else log_gain)
        self._read_again()

    def _hold(self, name: str, value: Tensor) -> None:
        if isinstance(value, nn.Parameter):
            self._buffers.pop(name, None)
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value)

    def _is_being_learnt(self) -> bool:
        return any(held.requires_grad for held in (self.log_gain, self.initial_a, self.initial_b))

    def _read_again(self) -> None:
        if is_concrete(self.initial_a, self.initial_b):
            self.last_read = tuple(self._weights().cpu().tolist())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, value in list(self._buffers.items()):  # where release 0.2 kept parameters
            if isinstance(value, nn.Parameter):
                self._hold(name, value)
        self._read_again()

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name in "initial_a", "initial_b":  # either side may hold one as a vector of one
            if prefix + name in state_dict and state_dict[prefix + name].numel() == 1:
                state_dict[prefix + name] = state_dict[prefix + name].view_as(getattr(self, name))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        self._read_again()

    @property
    def a(self) -> Tensor:
        return self._weights()[0]

    @property
    def b(self) -> Tensor:
        return self._weights()[1]

    def _as_given(self) -> tuple[float, float] | None:
        """a and b with no tensor operations, if they are constants on the CPU with no gain."""
        a, b, log_gain = held = self.initial_a, self.initial_b, self.log_gain
        is_fixed = not (a.requires_grad or b.requires_grad or log_gain.requires_grad)
        is_plain = is_fixed and log_gain.is_cpu and a.dtype == log_gain.dtype and is_concrete(*held)
        if not is_plain or any(log_gain.tolist()):
            return None
        return a.item(), b.item()

    def _weights(self) -> Tensor:
        log_gain = self.log_gain
        initial = [weight.to(log_gain).view(()) for weight in (self.initial_a, self.initial_b)]
        # Bounded, since a wild optimiser step would otherwise round the gain to 0 or infinity.
        limit = 8 if log_gain.dtype == torch.float16 else 20
        return torch.stack(initial) * log_gain.clamp(-limit, limit).exp()

    def weights(self, curvature: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """Give a and b for each cell of a curve. Override it to let them vary along the curve.

        `inner`, `energy`, `ElasticPath`, `distance`, `cdist`, `neighbors`, `geodesic` and
        `ElasticLoss` honour an override, and give gradients to any parameters that it uses.

        Parameters
        ----------
        curvature : Tensor
            `(..., cells)`, of a curve of length 1: a circle has 2π. It comes in the dtype of the
            subclass's own parameters, or else in float64.

        Returns
        -------
        a, b : Tensor or float
            They are positive, and broadcast with `curvature`.

        Examples
        --------
        >>> class Corners(te.ElasticMetric):
        ...     def weights(self, curvature):
        ...         sharpness = curvature**2 / (curvature**2 + 400)
        ...         return self.a * (1 + 3 * sharpness), self.b
        >>> ends = te.shapes.hand(), te.shapes.star()
        >>> te.distance(*ends) < te.distance(*ends, Corners())
        tensor(True)
        """
        return self.a, self.b

    @hosted(has_gpu_kernels=True)
    def inner(self, theta: Points, u: Points, v: Points) -> Tensor:
        """Compute the inner product G(u, v) of two motions of a shape.

        Parameters
        ----------
        theta : Tensor
            `(..., n)` tangent angles, as from `to_angles`.
        u, v : Tensor
            `(..., n)` rates of change of those angles.

        Returns
        -------
        Tensor
            There is one value for each shape or path, `(...)`.

        Examples
        --------
        >>> theta = te.to_angles(te.shapes.star())
        >>> te.ElasticMetric().inner(theta, theta.sin(), theta.sin()) > 0
        tensor(True)
        """
        (theta, u, v), dtype = as_rows(theta=theta, u=u, v=v)
        plain, bend = plain_metric(self, theta.device, overrides.OVERRIDABLE), self._bends(theta)
        varying = varying_weights(self)
        a, b = varying(bend * bend.shape[-1]) if varying else plain[:2]
        value = (chain if plain.scheme == "chain" else galerkin).inner(
            bend, u, v, a, b, plain.closed
        )
        return narrowed(value, dtype, _STRAIGHT, theta=theta, u=u, v=v)

    @hosted(has_gpu_kernels=True)
    def energy(self, angles: Points) -> Tensor:
        """Compute the energy ½∫G(θ̇, θ̇)dt of paths of shapes, over t from 0 to 1.

        Parameters
        ----------
        angles : Tensor
            The tangent angles of each slice of the path, `(..., steps + 1, n)`.

        Returns
        -------
        Tensor
            There is one value for each shape or path, `(...)`.

        Examples
        --------
        >>> te.ElasticMetric().energy(te.to_angles(te.shapes.star()).expand(3, -1))
        tensor(0.)
        """
        path, dtype = as_path(angles)
        plain, varying = plain_metric(self, path.device, overrides.ON_RODS), varying_weights(self)
        value = on_rods(path, plain.closed, varying)[0] if varying else energy(path, plain)
        return narrowed(value, dtype, _STRAIGHT, angles=path)

    @hosted(has_gpu_kernels=True)
    def riesz(self, theta: Points, xi: Points) -> Tensor:
        """Compute the paper's β, for which G(u, β) = mean(u ξ) for all u in the chain scheme.

        Parameters
        ----------
        theta, xi : Tensor
            `(..., n)` tangent angles, and the derivative ξ to be represented.

        Returns
        -------
        Tensor
            The rate of change of each angle, `(..., n)`.

        Examples
        --------
        >>> theta = te.to_angles(te.shapes.ellipse())
        >>> te.ElasticMetric().riesz(theta, (2 * theta).sin()).shape
        torch.Size([100])
        """
        (theta, xi), dtype = as_rows(theta=theta, xi=xi)
        a, b, closed, _ = plain_metric(self, theta.device, ("energy", "riesz"))
        beta = chain.riesz(self._bends(theta), xi, a, b, closed)
        return narrowed(beta, dtype, "β does not exist on a flat closed curve", theta=theta, xi=xi)

    def _bends(self, theta: Tensor) -> Tensor:
        return bends(theta, turning_number(theta) if self.closed else None)

    def extra_repr(self) -> str:
        weights = f"a={self.a.item():.4g}, b={self.b.item():.4g}, " if is_concrete(self.a) else ""
        return f"{weights}closed={self.closed}, scheme={self.scheme!r}, learnable={self.learnable}"


def _positive(name: str, value: float | Tensor, device: torch.device) -> Tensor:
    try:
        if isinstance(value, nn.Parameter) or (isinstance(value, Tensor) and value.requires_grad):
            tensor = value
        else:
            place = value.device if isinstance(value, Tensor) else "cpu"
            tensor = torch.as_tensor(value, dtype=widest_float(device), device=place)
            tensor = tensor.reshape(()).to(device, copy=True)
        valid = tensor.numel() == 1 and (not is_concrete(tensor) or 0 < tensor.item() < math.inf)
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
    """The metric given, or else the default one: open, if these curves know that they are."""
    check_metric(metric)
    if metric is not None and not metric.follows_curves:
        return metric
    kinds: set[bool] = set()
    for given in curves:
        if not isinstance(given, Tensor):
            kinds |= known_closedness(given)
    if False not in kinds:
        return metric
    if True in kinds:
        raise ShapeError(
            "Some outlines are open and some closed; pass ElasticMetric(closed=True) or False."
        )
    opened = ElasticMetric() if metric is None else copy.copy(metric)
    opened.closed = False
    return opened


def is_closed(metric: ElasticMetric | None) -> bool:
    check_metric(metric)
    return metric is None or metric.closed


def overridden(metric: ElasticMetric | None) -> list[str]:
    """Another `a` or `b` counts as other weights, and an `inner` as part of another energy."""
    if metric is None:
        return []
    kind, names = type(metric), overrides.OVERRIDABLE
    own = [name for name in names if name in metric.__dict__ or name in metric._modules]
    for name in () if kind is ElasticMetric else (*names, "a", "b"):
        if getattr(kind, name) is not getattr(ElasticMetric, name):
            own.append(name if name in names else "weights")
    return [name for name in own if name != "inner" or "energy" not in own]


def varying_weights(metric: ElasticMetric | None) -> Weights | None:
    """The metric's own `weights`, checked, if it has any."""
    has_own = "weights" in overridden(metric)
    return functools.partial(overrides.checked_weights, metric) if has_own else None


def weights_on(
    metric: ElasticMetric | None, device: torch.device, honoured: tuple[str, ...] = ()
) -> Tensor:
    """a and b in float64, with no wait for the device and, if they are constants, no upload.

    Every call reads its metric here, so this is where overrides that it has not `honoured` are
    refused. Weights that vary give typical values, from which a search can start.
    """
    if names := overridden(metric):
        overrides.refuse_others(metric, names, honoured)
        if "weights" in names:
            return overrides.typical_weights(metric, device)
    values = DEFAULT_WEIGHTS if metric is None else metric._as_given()
    if values is None:
        assert metric is not None
        weights = metric._weights()
        if device.type == "cpu" or not is_free_to_read(weights) or weights.requires_grad:
            # Moved before it is widened, since the metric's own device may have no float64.
            return weights.to(device, non_blocking=device.type != "cpu").double()
        values = check_weights(weights)
    if device.type == "cpu":
        if is_concrete():  # NumPy is several times as quick
            return torch.from_numpy(np.array(values))
        return torch.tensor(values, dtype=torch.float64, device=device)
    filled = torch.full((2,), values[0], dtype=torch.float64, device=device)
    filled[1:].fill_(values[1])
    return filled


def plain_metric(
    metric: ElasticMetric | None, device: torch.device, honoured: tuple[str, ...] = ()
) -> PlainMetric:
    a, b = weights_on(metric, device, honoured).unbind()
    return PlainMetric(a, b, is_closed(metric), "galerkin" if metric is None else metric.scheme)
