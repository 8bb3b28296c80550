"""A sweep's `results.csv`. Each run leaves a row on disk, since runs may be other processes."""

import json
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from .files import save_table, save_text
from .settings import leaves


def add_row(sweep: Path, hydra: Any, config: DictConfig, result: dict[str, Any]) -> None:
    """Store one run's overrides and scores, and write the table of all runs that have finished."""
    values, given = leaves(config), {}
    for override in hydra.overrides.task:
        key, _, text = override.lstrip("+").partition("=")
        value = values.get(key, text)
        given[key] = value if isinstance(value, (int, float, str)) else text
    scores = {k: v for k, v in leaves(result).items() if isinstance(v, (int, float, str))}
    # Hydra writes this file as each sweep begins, so it tells this sweep's rows from older ones.
    marker = sweep / "multirun.yaml"
    rows = sweep / ".rows" / str(marker.stat().st_mtime_ns if marker.exists() else 0)
    rows.mkdir(parents=True, exist_ok=True)
    save_text(rows / f"{hydra.job.num}.json", json.dumps([int(hydra.job.num), given, scores]))
    written: list[Path] = []
    while (
        paths := sorted(rows.glob("[0-9]*.json"))
    ) != written:  # another run may finish meanwhile
        runs = sorted((json.loads(path.read_text()) for path in paths), key=lambda run: run[0])
        swept = [key for key in given if len({str(run[1].get(key)) for run in runs}) > 1]
        names = list(dict.fromkeys(key for run in runs for key in run[2]))
        header = ["run", *swept, *(f"result.{k}" if k in swept else k for k in names)]
        lines = ([k, *map(own.get, swept), *map(found.get, names)] for k, own, found in runs)
        save_table(sweep / "results.csv", [header], lines)
        written = paths
