"""Rival losses that ignore position, size, rotation and start point, as the elastic loss does.

Both compare point with point, so they take `(batch, points, d)` curves with as many points each,
running the same way round. They give a loss for each pair.
"""

from collections.abc import Callable

import torch
from torch import Tensor

PairLoss = Callable[[Tensor, Tensor, bool], Tensor]


def _normalised(curves: Tensor) -> Tensor:
    centred = curves - curves.mean(1, keepdim=True)
    return centred / centred.norm(dim=(1, 2), keepdim=True).clamp(min=1e-12)


def _correlation(x: Tensor, y: Tensor, closed: bool) -> Tensor:
    """Σₖ x[k] y[k + s] along dimension 1, for every shift s, or if open for s = 0 alone."""
    if not closed:
        return (x * y).sum(1, keepdim=True)
    return torch.fft.irfft(
        torch.fft.rfft(x, dim=1).conj() * torch.fft.rfft(y, dim=1), x.shape[1], 1
    )


def procrustes(x: Tensor, y: Tensor, closed: bool) -> Tensor:
    """The squared Procrustes distance at the best cyclic shift."""
    covariances = _correlation(_normalised(x)[..., None], _normalised(y)[..., None, :], closed)
    if x.shape[-1] == 2:
        dots = covariances[..., 0, 0] + covariances[..., 1, 1]
        crosses = covariances[..., 0, 1] - covariances[..., 1, 0]
        agreement = (dots**2 + crosses**2 + 1e-12).sqrt()
    else:
        values = torch.linalg.svdvals(covariances)
        is_mirrored = torch.linalg.det(covariances.detach()) < 0
        agreement = values.sum(-1) - 2 * values[..., -1] * is_mirrored
    return 2 - 2 * agreement.amax(1)


def distance_matrices(x: Tensor, y: Tensor, closed: bool) -> Tensor:
    """The squared difference of the matrices of distances between points, at the best shift."""
    count = x.shape[1]

    def by_offset(curves: Tensor) -> Tensor:
        """Entry (k, j) is from point k to point k + j, so that a shift moves only the rows."""
        axes = curves.movedim(-1, 0)
        ahead = torch.cat([axes, axes], -1).unfold(-1, count, 1)[..., :count, 1:]
        distances = ((ahead - axes[..., None]).square().sum(0) + 1e-12).sqrt()
        return distances / distances.norm(dim=(1, 2), keepdim=True)

    return 2 - 2 * _correlation(by_offset(x), by_offset(y), closed).sum(-1).amax(1)


def at_best_form(
    loss: PairLoss, x: Tensor, y: Tensor, closed: bool, reflection: bool, reverse: bool
) -> Tensor:
    """The least loss over the mirrored and reversed forms of y that the options make the same.

    The encoder gives those forms one code. A loss that told them apart would ask the decoder for
    two curves at once, and the comparison with the elastic loss would be unfair.
    """
    mirrored = torch.cat([-y[..., :1], y[..., 1:]], -1)
    if closed and y.shape[-1] == 2:  # a mirror image must run backwards to stay anticlockwise
        forms = [y, mirrored.flip(1)] if reflection else [y]
    else:
        forms = [y, mirrored] if reflection else [y]
        if reverse or closed:  # a loop in space has no natural direction
            forms += [form.flip(1) for form in forms]
    return torch.stack([loss(x, form, closed) for form in forms]).amin(0)
