"""Libraries that only some experiments need."""

import importlib
from types import ModuleType


def need(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        hint = f'run pip install ".[{extra}]" in the torchelastic source folder'
        raise ImportError(f"{module.partition('.')[0]} is not installed: {hint}.") from None
