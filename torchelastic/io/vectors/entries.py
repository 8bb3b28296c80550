"""Errors that say which entry of an annotation file was malformed."""

import contextlib
from collections.abc import Iterator

from ...errors import ShapeError


@contextlib.contextmanager
def entry(what: str) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise ShapeError(f"{what} has no {error}") from None
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise ShapeError(f"{what}: {error}") from None
