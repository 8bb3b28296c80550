"""Re-ranking: shapes count as near if their neighbourhoods are, without looking at labels."""

import torch
from torch import Tensor

_STEPS = 8


def rerank(matrix: Tensor, neighbours: int) -> Tensor:
    """Dissimilarities after local scaling, and diffusion over the graph of nearest neighbours."""
    count = min(neighbours, len(matrix) - 1) + 1
    scales = matrix.topk(count, largest=False).values.mean(1).clamp(min=1e-12)
    scaled = matrix / (scales[:, None] * scales).sqrt()
    near, index = scaled.topk(count, largest=False)
    walk = torch.zeros_like(matrix).scatter(1, index, (-2 * near**2).exp())
    walk = (walk / walk.sum(1, keepdim=True)).to_sparse()
    affinity = (-2 * scaled**2).exp()
    for _ in range(_STEPS):
        affinity = walk @ (walk @ affinity).T
    return -affinity
