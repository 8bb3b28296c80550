"""What a correspondence costs: from its squared chord on the unit sphere to a distance."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...backends.launch import launch
from ...backends.operation import GpuVersion, Operation, example_numbers
from ...curves.arithmetic import root, squared_arc
from ...metric.plain import check_weights

Lengths = tuple[Tensor, Tensor]


class Form(NamedTuple):
    size: bool
    squared: bool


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


def in_form(chord: Tensor, lengths: Lengths, a: Tensor, form: Form) -> Tensor:
    square = squared_distance(chord, a, lengths if form.size else None)
    return square if form.squared else root(square)


def _price(chords: Tensor, lengths: Lengths, weights: Tensor, form: Form) -> Tensor:
    """`(4, pairs)`: each value, and its slopes by the chord and by the two lengths.

    A length of NaN, which is how smoothing marks a faulty curve, makes all four NaN.
    """

    def value(chord: Tensor, *both: Tensor) -> Tensor:
        return in_form(chord, (both[0], both[1]), weights[0], form)

    values, pull_back = torch.func.vjp(value, chords, *lengths)[:2]
    return torch.stack([values, *pull_back(torch.ones_like(values))]) + 0 * sum(lengths)


def _price_on_cpu(chords: Tensor, lengths: Lengths, weights: Tensor, form: Form) -> Tensor:
    from .cpu_formula import price

    prices = chords.new_empty(4, len(chords))
    launch(price, len(chords), 2**16, chords, lengths, check_weights(weights)[0], form, prices)
    return prices


def _examples(n: int) -> list[tuple[Any, ...]]:
    chords, *lengths = example_numbers(3, n) + 1
    given = chords, tuple(lengths), chords.new_tensor([0.3, 1])
    return [(*given, Form(True, False)), (*given, Form(False, True))]


price = Operation(
    _price, _price_on_cpu, GpuVersion("matching.distance.gpu_formula.price", _examples)
)
