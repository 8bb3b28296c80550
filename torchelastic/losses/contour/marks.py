"""The contour loss's search as a torch operator, which also checks the curves."""

import torch
from torch import Tensor

from ...backends.operators import Outputs, custom_operator
from ...curves.constants import BAD_LENGTH, SOUND
from ...curves.faults import Faults
from ...errors import check_weights
from .search.dispatch import match_contours
from .search.reference import Padded, Search, empty_match


@custom_operator(
    "match_contours(Tensor inputs, Tensor input_counts, Tensor targets, Tensor target_counts,"
    " Tensor closed, Tensor weights, float position, bool reverse, float epsilon, bool paired,"
    " bool has_lengths, bool may_wait) -> (Tensor, Tensor)",
    lambda inputs, input_counts, targets, *_: empty_match(inputs, targets)[:2],
    batched=5,
)
def find_marks(
    inputs: Tensor,
    input_counts: Tensor,
    targets: Tensor,
    target_counts: Tensor,
    closed: Tensor,
    weights: Tensor,
    position: float,
    reverse: bool,
    epsilon: float,
    paired: bool,
    has_lengths: bool,
    may_wait: bool,
) -> Outputs:
    """`(..., N, M, V, 2)` points for N inputs on M targets, and each target's length and radius.

    A target whose count is 0 is left out. If `paired`, N and M are 1 and stay out of messages.
    """
    batch, faults = inputs.shape[:-3], Faults(may_wait)
    if 0 in (*inputs.shape[:-2], *targets.shape[:-2]):
        return empty_match(inputs, targets)[:2]

    def report(codes: Tensor, name: str) -> None:
        faults.add(codes.view(batch) if paired else codes, name if paired else name + "s")

    is_wrong = None
    if has_lengths:
        counts = input_counts.clamp(1, inputs.shape[-2]), target_counts.clamp(0, targets.shape[-2])
        of_inputs = (counts[0] != input_counts) & (target_counts != 0).any(-1, keepdim=True)
        of_targets = counts[1] != target_counts
        report(of_inputs * BAD_LENGTH, "input")
        report(of_targets * BAD_LENGTH, "target")
        is_wrong = of_targets | of_inputs.any(-1, keepdim=True)
        input_counts, target_counts = counts
    fields = inputs, input_counts, targets, target_counts, closed
    x, x_counts, y, y_counts, closed = (
        field.reshape(-1, *field.shape[len(batch) :]) for field in fields
    )
    search = Search(weights, position, reverse, epsilon)
    found = match_contours(Padded(x, x_counts), Padded(y, y_counts), closed, search)
    matched, scales, codes = (field.view(*batch, *field.shape[1:]) for field in found)
    report(codes, "target")
    if (read := faults.settle(weights)) is not None:
        check_weights(read)
    else:
        is_faulty = codes != SOUND if is_wrong is None else is_wrong | (codes != SOUND)
        scales = scales.masked_fill(is_faulty[..., None], torch.nan)
    return matched, scales
