"""From two shapes to the straightened path between them."""

from typing import Any

import torch
from torch import Tensor

from ..geometry.angles import mirror, mirror_where, shift_start, turning_number
from ..geometry.backend import operator_uses_kernels
from ..geometry.energy import Form
from ..geometry.metric import check_weights
from ..geometry.operators import Outputs, opaque
from ..geometry.untangle import untangle
from ..matching.ordering import should_mirror, should_swap, signature, swap_where
from . import beta_descent, lbfgs, paper
from .descent import choose
from .first_order import least_energy
from .refinement import finalists
from .result import Settings, Solution, warn_if_unconverged
from .starts import best_starts, check_turning, retime

SOLVERS = {"lbfgs": lbfgs.solve, "beta": beta_descent.solve, "paper": paper.solve}


def pairs_at_once(x: Tensor, steps: int) -> int:
    """Keeps the working memory to some tens of MB on the kernels, and about 1 GB on a GPU."""
    angles = 2**18 if operator_uses_kernels(x) else 2**16 if x.is_cpu else 2**19
    return max(1, angles // (x.shape[-1] * max(steps, 16)))


def _solve_pairs(
    x: Tensor, y: Tensor, form: Form, steps: int, rotate: bool, settings: Settings
) -> Outputs:
    """A solution's fields and the shift of y's start, for `(pairs, n)` angles."""
    signatures = signature(torch.stack([x, y]), form.closed)
    swap, flip = should_swap(*signatures), should_mirror(*signatures)
    first, second = (mirror_where(flip, angles, form.closed) for angles in swap_where(swap, x, y))
    if settings.solver == "lbfgs":
        shifts, paths = finalists(first, second, form, rotate)
    else:  # the paper's solvers get no head start, so that their histories are their own
        shifts, paths = best_starts(first, second, form, rotate, 1)
        paths = retime(paths, 1)
    finals = SOLVERS[settings.solver](retime(paths, steps).flatten(0, 1), form, rotate, settings)
    best = finals.best_of(shifts.shape[1])
    path, shift = finals.path[best], shifts.flatten()[best]

    if form.closed:
        back = shift_start(path.flip(1), -shift[:, None], turning_number(first)[:, None])
    else:
        back = path.flip(1)
    path = mirror_where(flip[:, None], choose(swap, back, path), form.closed)
    path = path + (x - path[:, 0]).mean(-1)[:, None, None]
    return path, *(field[best] for field in finals[1:]), torch.where(swap ^ flip, -shift, shift)


def _unpack(args: tuple[Any, ...]) -> tuple[Form, int, bool, bool, Settings]:
    """Operators take only flat arguments."""
    return Form(*args[:4]), args[4], args[5], args[6], Settings(*args[7:])


def _shapes(x: Tensor, y: Tensor, *args: Any) -> Outputs:
    (_, steps, _, _, settings), batch = _unpack(args), x.shape[:-1]
    history = settings.empty_history(batch, x)
    counts = (x.new_zeros(batch, dtype=dtype) for dtype in (torch.int64, torch.bool) * 2)
    return x.new_empty(*batch, steps + 1, x.shape[-1]), history, *counts


@opaque(
    "straighten(Tensor x, Tensor y, Tensor a, Tensor b, bool closed, str scheme, int steps,"
    " bool rotate, bool reflect, str solver, int max_iterations, float tolerance, float step_size,"
    " bool keep_history) -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    _shapes,
    batched=2,
)
def _straighten(x: Tensor, y: Tensor, *args: Any) -> Outputs:
    """A solution's fields, the shift of y's start, and whether y was mirrored first."""
    form, steps, rotate, reflect, settings = _unpack(args)
    if x.numel() == 0:
        return _shapes(x, y, *args)
    check_weights(form.a, form.b)
    if form.closed:
        check_turning(x, y)
    batch, n, size = x.shape[:-1], x.shape[-1], pairs_at_once(x, steps)

    def solve(first: Tensor, second: Tensor) -> Outputs:
        found = _solve_pairs(first, second, form, steps, rotate, settings)
        if not reflect:
            return *found, torch.zeros_like(found[3])
        other = _solve_pairs(first, mirror(second, form.closed), form, steps, rotate, settings)
        lower = Solution(*other[:4]).final_energy() < Solution(*found[:4]).final_energy()
        return *(choose(lower, *both) for both in zip(other, found, strict=True)), lower

    blocks = map(solve, x.reshape(-1, n).split(size), y.reshape(-1, n).split(size))
    outputs = [torch.cat(parts) for parts in zip(*blocks, strict=True)]
    warn_if_unconverged(Solution(*outputs[:4]), settings)
    return tuple(output.reshape(batch + output.shape[1:]) for output in outputs)


def straighten(
    x: Tensor, y: Tensor, form: Form, steps: int, rotate: bool, reflect: bool, settings: Settings
) -> tuple[Solution, Tensor]:
    """The solution, and its energy as a function of the ends, a and b."""
    x, y = untangle(x, form.closed), untangle(y, form.closed)
    constants = (tensor.detach() for tensor in (x, y, form.a, form.b))
    *fields, shift, mirrored = _straighten(*constants, *form[2:], steps, rotate, reflect, *settings)
    solution, y = Solution(*fields), mirror_where(mirrored, y, form.closed)
    if form.closed:
        y = shift_start(y, shift, turning_number(y))
    return solution, least_energy(solution.path, x, y, form)
