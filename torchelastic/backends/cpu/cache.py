"""numba's disk cache, with three changes.

It is read from a folder that cannot be written, as in a container that compiled ahead. It goes
by the text of all that a kernel imports, where numba goes by the date of the kernel's own file. And
it stops a compilation that the caller would rather not wait for. No other file uses numba's
private names.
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

from ..first_calls import NotCompiledError, may_compile

_PACKAGE = Path(__file__).parents[2]


def _sources(module: str, found: dict[str, bytes]) -> dict[str, bytes]:
    """The text of a module, and of those that it reaches by relative imports."""
    path = _PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")
    if module not in found and path.exists():
        found[module] = path.read_bytes()
        for name, members in re.findall(rb"(?m)^from (\.[\w.]*) import ([\w, ]*)", found[module]):
            imported = importlib.util.resolve_name(name.decode(), module.rpartition(".")[0])
            inner = [f"{imported}.{one}" for one in re.findall(r"\w+", members.decode())]
            for candidate in imported, *inner:
                _sources(candidate, found)
    return found


@functools.cache
def _stamp(module: str) -> str:
    return hashlib.sha256(b"".join(_sources(module, {}).values())).hexdigest()


class _Locator(getattr(caching, "_CacheLocator", object)):  # type: ignore[misc]
    def __init__(self, function: Any, folder: Path) -> None:
        self.function, self.folder = function, folder
        self._py_file = function.__code__.co_filename

    def get_cache_path(self) -> str:
        return str(self.folder)

    def get_source_stamp(self) -> str:
        return _stamp(self.function.__module__)

    def get_disambiguator(self) -> str:
        return str(self.function.__code__.co_firstlineno)


def _folders(source: str) -> list[Path]:
    """numba's own, in its order."""
    subfolder = _Locator.get_suitable_cache_subpath(source)
    chosen = [Path(numba.config.CACHE_DIR, subfolder)] if numba.config.CACHE_DIR else []
    users = Path(AppDirs("numba", False).user_cache_dir, subfolder)
    return [*chosen, Path(source).parent / "__pycache__", users]


def _cache_in(folder: Path, function: Any) -> Any:
    class Here(_Locator):
        @classmethod
        def from_function(cls, function: Any, source: str) -> _Locator:
            return cls(function, folder)

    class Results(caching.CompileResultCacheImpl):
        _locator_classes = (Here,)

    class Cache(caching.FunctionCache):
        _impl_class = Results

    return Cache(function)


class _Caches(caching.NullCache):
    """Loads from any folder that has a kernel up to date, and saves to the first that allows it."""

    def __init__(self, function: Any) -> None:
        self.function = function

    @functools.cached_property
    def caches(self) -> list[Any]:
        folders = _folders(self.function.__code__.co_filename)
        if numba.config.CACHE_DIR and _is_writable(folders[0]):  # the user has named the one to use
            folders = folders[:1]
        return [_cache_in(folder, self.function) for folder in folders]

    def load_overload(self, signature: Any, context: Any) -> Any:
        for cache in self.caches:
            with contextlib.suppress(Exception):  # a damaged file can raise almost anything
                # Loading starts numba's compiler, which is slow, so the index is asked first.
                if cache._cache_file._load_index() and (
                    found := cache.load_overload(signature, context)
                ):
                    return found
        if not may_compile.get():
            raise NotCompiledError
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        for cache in self.caches:
            with contextlib.suppress(OSError):
                try:
                    cache._cache_file._load_index()
                except Exception:  # as above
                    cache.flush()
                return cache.save_overload(signature, data)
        return None


def _is_writable(folder: Path) -> bool:
    try:
        _Locator(_is_writable, folder).ensure_cache_path()
    except OSError:
        return False
    return True


def has_private_names(dispatcher: Any) -> bool:
    own = hasattr(caching.FunctionCache, "_impl_class") and hasattr(dispatcher, "_cache")
    has_locator = hasattr(caching, "_CacheLocator")
    return own and has_locator and hasattr(caching.IndexDataCacheFile, "_load_index")


def cached(dispatcher: Any) -> Callable[..., None]:
    """If numba has changed the private names used here, its own cache serves."""
    if has_private_names(dispatcher):
        dispatcher._cache = _Caches(dispatcher.py_func)
    elif hasattr(dispatcher, "enable_caching"):
        dispatcher.enable_caching()
    return dispatcher
