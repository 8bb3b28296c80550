"""Conversions between types, and rounding."""

import numpy as np

from ..parser import Instruction
from ..values import F64, Value
from .registry import formula

DIRECTED = ("rz", "rm", "rp")
_TO_WHOLE = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}


def rounded(exact: Value, dtype: np.dtype, mode: str) -> Value:
    """To a float type: towards zero for `rz`, down for `rm`, up for `rp`, else to the nearest."""
    nearest = exact.astype(dtype)
    if mode not in DIRECTED:
        return nearest
    exact = exact.astype(np.longdouble)
    if mode == "rz":
        overshot, towards = np.abs(nearest) > np.abs(exact), 0.0
    else:
        overshot, towards = (
            (nearest > exact, -np.inf) if mode == "rm" else (nearest < exact, np.inf)
        )
    return np.where(overshot, np.nextafter(nearest, dtype.type(towards)), nearest)


def _saturated(whole: Value, dtype: np.dtype) -> Value:
    limits, wide = np.iinfo(dtype), whole.astype(F64)
    result = wide.astype(dtype)
    result[wide >= limits.max] = limits.max
    result[wide <= limits.min] = limits.min
    has_64_bits = 8 in (whole.itemsize, dtype.itemsize)
    result[np.isnan(wide)] = (limits.min or limits.max // 2 + 1) if has_64_bits else 0
    return result


@formula("cvt", " ".join(["rn ftz sat", *DIRECTED, *_TO_WHOLE]))
def _convert(op: Instruction, a: Value) -> Value:
    target = op.types[0]
    if mode := op.one_of(_TO_WHOLE):
        a = _TO_WHOLE[mode](a)
    if target.kind == "f":
        return rounded(a, target, op.one_of(DIRECTED))
    return _saturated(a, target) if a.dtype.kind == "f" else a.astype(target)


@formula("cvta", "to global local")
def _convert_address(op: Instruction, address: Value) -> Value:
    return address
