"""From the squared chord c = ‖q₁ - q₂‖² between two SRV transforms to their elastic distance.

Shapes of length 1 lie on a sphere of radius 2√a, and their distance is the arc over the chord. If
size counts, curves of lengths L₁ and L₂ lie in the flat space around it:

    d = 2√a × 2 asin(√c / 2)        d² = 4a ((√L₁ - √L₂)² + √(L₁ L₂) c)
"""

from typing import Any

import torch
from torch import Tensor

from ...backends.launch import launch
from ...backends.operation import GpuVersion, Operation, example_numbers
from ...backends.tracing import vjp
from ...curves.arithmetic import root, squared_arc
from ...errors import check_weights
from ..options import Options

Lengths = tuple[Tensor, Tensor]


def squared_distance(chord: Tensor, a: Tensor, lengths: Lengths | None) -> Tensor:
    """Between shapes of unit length; or in size-and-shape, given their lengths."""
    if lengths is None:
        return 4 * a * squared_arc(chord)
    first, second = lengths[0].sqrt(), lengths[1].sqrt()
    return 4 * a * ((first - second) ** 2 + first * second * chord)


def with_size(square: Tensor, a: Tensor, lengths: Lengths) -> Tensor:
    """The squared size-and-shape distance, from any method's squared shape distance."""
    half_arc = (root(square / a) / 4).clamp(max=torch.pi / 2)
    return squared_distance(4 * half_arc.sin() ** 2, a, lengths)


def in_form(chord: Tensor, lengths: Lengths, options: Options) -> Tensor:
    square = squared_distance(chord, options.weights[0], lengths if options.size else None)
    return square if options.squared else root(square)


def _distance_from_chord(chords: Tensor, lengths: Lengths, options: Options) -> Tensor:
    """`(4, pairs)`: each value, and its gradients by the chord and by the two lengths.

    A length of NaN, which is how smoothing marks a faulty curve, makes all four NaN.
    """
    options = options._replace(weights=options.weights.detach())
    values, pull_back = vjp(lambda chord, *both: in_form(chord, both, options), chords, *lengths)
    return torch.stack([values, *pull_back(torch.ones_like(values))]) + 0 * sum(lengths)


def _distance_from_chord_on_cpu(chords: Tensor, lengths: Lengths, options: Options) -> Tensor:
    from .cpu import distance_from_chord

    distances, a = chords.new_empty(4, len(chords)), check_weights(options.weights)[0]
    form = options.size, options.squared
    launch(distance_from_chord, len(chords), 2**16, chords, lengths, a, form, distances)
    return distances


def _examples(n: int) -> list[tuple[Any, ...]]:
    (chords, *lengths), weights = example_numbers(3, n) + 1, torch.tensor([0.3, 1]).double()
    forms = Options(size=True, weights=weights), Options(squared=True, weights=weights)
    return [(chords, tuple(lengths), options) for options in forms]


distance_from_chord = Operation(
    _distance_from_chord,
    _distance_from_chord_on_cpu,
    GpuVersion("matching.distance.gpu_formula.distance_from_chord", _examples),
)
