"""Keeps pickles independent of which module defines a class, so that modules are free to move.

A pickle names only the top of the package: `torchelastic._blank("ElasticPath")` makes an empty
object, and pickle then restores its state as usual. The classes keep their true `__module__`, which
`inspect.getsource` and editors need.
"""

import copyreg
import functools
import sys
from typing import Any

import torch


def blank(name: str, *args: Any) -> Any:
    kind: Any = functools.reduce(getattr, name.split("."), sys.modules["torchelastic"])
    return kind.__new__(kind, *args)


def _reduce(name: str, instance: Any) -> tuple[Any, ...]:
    _, args, *state = instance.__reduce_ex__(2)
    kept = args if isinstance(instance, BaseException) else ()
    return blank, (name, *kept), *state


def pickle_by_public_name(public: dict[str, Any]) -> None:
    blank.__module__, blank.__qualname__ = "torchelastic", "_blank"
    for name, value in public.items():
        if isinstance(value, type):
            copyreg.pickle(value, functools.partial(_reduce, name))
        elif callable(value):  # a function's source is found by its code, and not by its module
            value.__module__ = "torchelastic"
    # Under `weights_only`, torch.load knows a class by its path, and older files have the short
    # one. These classes hold only tensors and text, so they are safe to allow.
    plain = "Alignment Geodesic KarcherMean Outlines PermutationTest PreparedCurves Regions Trace"
    aliases = [(public[name], f"torchelastic.{name}") for name in plain.split()]
    torch.serialization.add_safe_globals([(blank, "torchelastic._blank"), *aliases])
