"""The progress bar of long runs."""

from typing import Any


def progress_bar(what: str, shown: bool, total: int | None = None, unit: str = "pair") -> Any:
    """A bar that appears after three seconds, and never in a log file."""
    from tqdm.auto import tqdm

    disable = None if shown else True  # None leaves it to whether the output is a terminal
    return tqdm(desc=what, total=total, unit=unit, unit_scale=True, delay=3, disable=disable)
