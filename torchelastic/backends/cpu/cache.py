"""numba's disk cache, with two changes.

It is read from a folder that cannot be written, as in a container that compiled ahead. And it goes
by the text of all that a kernel imports, where numba goes by the date of the kernel's own file.
"""

import contextlib
import functools
import hashlib
import importlib.util
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.misc.appdirs import AppDirs

_PACKAGE = Path(__file__).parents[2]


def _sources(module: str, found: dict[str, bytes]) -> dict[str, bytes]:
    """The text of a module, and of those that it reaches by relative imports."""
    path = _PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")
    if module not in found and path.exists():
        found[module] = path.read_bytes()
        for name, members in re.findall(rb"(?m)^from (\.[\w.]*) import ([\w, ]*)", found[module]):
            imported = importlib.util.resolve_name(name.decode(), module.rpartition(".")[0])
            for candidate in (
                imported,
                *(f"{imported}.{one}" for one in re.findall(r"\w+", members.decode())),
            ):
                _sources(candidate, found)
    return found


@functools.cache
def _stamp(module: str) -> str:
    return hashlib.sha256(b"".join(_sources(module, {}).values())).hexdigest()


class _Locator(caching._CacheLocator):
    def __init__(self, function: Any, folder: Path) -> None:
        self.function, self.folder = function, folder
        self._py_file = function.__code__.co_filename

    def get_cache_path(self) -> str:
        return str(self.folder)

    def get_source_stamp(self) -> str:
        return _stamp(self.function.__module__)

    def get_disambiguator(self) -> str:
        return str(self.function.__code__.co_firstlineno)

    @classmethod
    def from_function(cls, function: Any, source: str) -> "_Locator | None":
        """The first of numba's own folders that holds this kernel already, or can be written."""
        path, subfolder = Path(source), cls.get_suitable_cache_subpath(source)
        folders = [Path(numba.config.CACHE_DIR, subfolder)] if numba.config.CACHE_DIR else []
        folders += [
            path.parent / "__pycache__",
            Path(AppDirs("numba", False).user_cache_dir, subfolder),
        ]
        for folder in folders:
            with contextlib.suppress(OSError):
                locator = cls(function, folder)
                if not any(folder.glob(f"{path.stem}.{function.__name__}-*.nbi")):
                    locator.ensure_cache_path()
                return locator
        return None


class _Results(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Cache(caching.FunctionCache):
    _impl_class = _Results

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, data)


def cached(dispatcher: Any) -> Callable[..., None]:
    with contextlib.suppress(RuntimeError):  # no folder will do, so each process compiles afresh
        dispatcher._cache = _Cache(dispatcher.py_func)
    return dispatcher
