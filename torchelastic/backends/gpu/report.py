"""Compiles every kernel for a GPU that need not be present, and reads what it needs."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import triton
from torch import Tensor
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from ..operation import CHECKED_RODS, GPU_OPERATIONS
from . import jit

_CUOBJDUMP = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
_POINTERS = {"float64": "*fp64", "float32": "*fp32", "bool": "*u1"}
_POINTERS |= {f"int{bits}": f"*i{bits}" for bits in (8, 32, 64)}


def _type_of(value: Any) -> Any:
    if isinstance(value, tuple):
        return value._make(map(_type_of, value))  # type: ignore[attr-defined]
    if isinstance(value, Tensor):
        return _POINTERS[str(value.dtype).removeprefix("torch.")]
    return "fp32" if isinstance(value, float) else "i32"


def _launches() -> list[tuple[Any, ...]]:
    """The last launch of each kernel on its example, which is the largest. None is run."""
    with mock.patch.object(jit, "submit") as submit:
        for operation in GPU_OPERATIONS:
            assert operation.gpu
            operation.gpu.load()(*operation.gpu.examples(CHECKED_RODS)[0])
    return list({id(call.args[0]): call.args for call in submit.call_args_list}.values())


def _number(pattern: str, text: str) -> int:
    found = re.search(pattern, text)
    assert found, pattern
    return int(found[1])


def _on_nvidia(binary: bytes) -> dict[str, int]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(binary)
        command = [str(_CUOBJDUMP), "-res-usage", "-sass", str(path)]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    code = re.findall(r"/\*[0-9a-f]{4,}\*/\s+(?:@\S+ )?([A-Z0-9]+)", text)
    return {
        "registers": _number(r"REG:(\d+)", text),
        "spilled_bytes": _number(r"STACK:(\d+)", text),
        "instructions": len(code),
        "float64_instructions": sum(name in ("DADD", "DMUL", "DFMA", "DSETP") for name in code),
    }


def _on_amd(text: str) -> dict[str, int]:
    code = re.findall(r"^\t((?:s|v|ds|global|buffer|flat)_\w+)", text, re.MULTILINE)
    return {
        "registers": _number(r"\.vgpr_count:\s+(\d+)", text),
        "spilled_bytes": _number(r"\.private_segment_fixed_size:\s+(\d+)", text),
        "instructions": len(code),
        "float64_instructions": sum("f64" in name for name in code),
    }


def report(name: str) -> Iterator[dict[str, Any]]:
    """A row for each kernel, for a target such as `sm_80` or `gfx942`."""
    is_nvidia = name.startswith("sm_")
    target = GPUTarget("cuda", int(name[3:]), 32) if is_nvidia else GPUTarget("hip", name, 64)
    for entry, _, values, warps, blocks in _launches():
        types = dict(zip(entry.arg_names, map(_type_of, values), strict=False))
        source = ASTSource(entry, types | dict.fromkeys(blocks, "constexpr"), blocks)
        built = triton.compile(source, target, jit.options(warps, is_nvidia))
        yield {
            "kernel": f"{entry.fn.__module__.partition('.')[2]}.{entry.fn.__name__.lstrip('_')}",
            "warps": warps,
            "shared_bytes": built.metadata.shared,
            **(_on_nvidia(built.asm["cubin"]) if is_nvidia else _on_amd(built.asm["amdgcn"])),
        }
