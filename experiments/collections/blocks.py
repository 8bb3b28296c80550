"""Distances on disk, saved a block at a time so that a killed run can resume.

A folder's `manifest.json` says what its blocks are of.
"""

import hashlib
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import torchelastic as te

from ..support.files import atomically, save, save_text
from .ranks import Ranks

FORMAT_VERSION = 2
Block = tuple[int, int]


def fingerprint(outlines: te.Outlines) -> str:
    digest = hashlib.sha256()
    for curve in outlines.curves:
        digest.update(
            len(curve).to_bytes(8, "little") + curve.cpu().numpy().astype("<f8").tobytes()
        )
    return digest.hexdigest()


def _check_version(version: Any, path: Path | str) -> None:
    if int(version) > FORMAT_VERSION:
        raise te.ShapeError(f"{path} has format version {version}; upgrade torchelastic.")


def _upgraded(settings: dict[str, Any], version: int) -> dict[str, Any]:
    """Stored settings in today's words. What version 1 called matching is now the grid."""
    if version > 1:
        return settings
    method = "grid" if settings.get("method") == "matching" else settings.get("method")
    return {"size": False, "reverse": False, **settings, "method": method}


def _open_manifest(folder: Path, settings: dict[str, Any], size: int) -> dict[str, Any]:
    """The settings to compute with, which for an older run are that run's own."""
    folder.mkdir(parents=True, exist_ok=True)
    manifest = folder / "manifest.json"
    if not manifest.exists() and not any(folder.glob("[0-9]*.npy")):
        about = {"format_version": FORMAT_VERSION, **settings, "block": size}
        save_text(manifest, json.dumps(about, indent=1))
    try:
        saved = json.loads(manifest.read_text())
        version = int(saved["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        raise te.ShapeError(
            f"{manifest} is missing or damaged; delete {folder} to start again."
        ) from None
    _check_version(version, manifest)
    saved = _upgraded(saved, version)
    if version == 1 and (settings.get("method"), saved["method"]) == ("matching", "grid"):
        print(f"{folder} is from release 0.1, so it carries on with method=grid")
        settings = {**settings, "method": "grid"}
    wanted = {"metric": None, **settings, "block": size}
    if changed := [key for key, value in wanted.items() if saved.get(key) != value]:
        raise te.ShapeError(
            f"{folder} holds a run with other {', '.join(changed)}; "
            "restore them, delete it, or choose another hydra.run.dir."
        )
    return settings


def _load(path: Path, shape: tuple[int, ...]) -> NDArray[Any] | None:
    """None if it is missing or damaged, and so must be computed."""
    try:
        values = np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError):
        return None
    return values if values.shape == shape else None


def _save(path: Path, values: NDArray[Any]) -> None:
    save(path, lambda file: np.save(file, values))


def _not_shared(path: Path) -> te.ShapeError:
    return te.ShapeError(f"{path.name} is not in {path.parent}; all ranks must share that folder.")


class PairStore:
    """The distances of lists of pairs. `STEP-DIGEST.npy` holds those that have that digest."""

    def __init__(self, folder: Path, size: int, settings: dict[str, Any], ranks: Ranks) -> None:
        _open_manifest(folder, settings, size)
        self.folder, self.size, self.ranks = folder, size, ranks
        self.steps = self.resumed = 0

    def __call__(self, measure: Callable[..., Any], i: NDArray[Any], j: NDArray[Any]) -> Any:
        """As `measure(i, j)`. Every rank makes the same calls, and gets the whole result."""
        blocks = {}
        for begin in range(0, len(i), self.size):
            pairs = np.stack([i[begin : begin + self.size], j[begin : begin + self.size]])
            digest = hashlib.sha256(pairs.astype("<i8").tobytes()).hexdigest()[:24]
            blocks[self.folder / f"{self.steps}-{digest}.npy"] = pairs

        def is_done(path: Path) -> bool:
            return _load(path, blocks[path].shape[1:]) is not None

        def compute(path: Path) -> None:
            _save(path, measure(*blocks[path]))

        self.resumed += self.ranks.share(list(blocks), is_done, compute)
        self.steps += 1
        found = [np.zeros(0)]
        for path, pairs in blocks.items():
            if (values := _load(path, pairs.shape[1:])) is None:
                raise _not_shared(path)
            found.append(values)
        return np.concatenate(found)


class BlockStore:
    """A matrix. `ROW-COLUMN.npy` holds the block that starts there."""

    def __init__(self, folder: Path, count: int, size: int, settings: dict[str, Any]) -> None:
        self.folder, self.count, self.size = folder, count, size
        self.settings = _open_manifest(folder, settings, size)

    def blocks(self) -> list[Block]:
        starts = range(0, self.count, self.size)
        return [(row, column) for row in starts for column in starts if row <= column]

    def slices(self, block: Block) -> tuple[slice, ...]:
        return tuple(slice(start, min(start + self.size, self.count)) for start in block)

    def shape(self, block: Block) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.slices(block))

    def pairs(self, block: Block) -> int:
        rows, columns = self.shape(block)
        return rows * (rows - 1) // 2 if block[0] == block[1] else rows * columns

    def path(self, block: Block) -> Path:
        return self.folder / "{}-{}.npy".format(*block)

    def load(self, block: Block) -> NDArray[np.float64] | None:
        return _load(self.path(block), self.shape(block))

    def save(self, block: Block, values: NDArray[np.float64]) -> None:
        _save(self.path(block), values)

    def assemble(self) -> NDArray[np.float64]:
        matrix = np.empty((self.count, self.count))
        for block in self.blocks():
            if (values := self.load(block)) is None:
                raise _not_shared(self.path(block))
            rows, columns = self.slices(block)
            matrix[rows, columns], matrix[columns, rows] = values, values.T
        return matrix


def save_matrix(
    path: Path, matrix: NDArray[np.float64], outlines: te.Outlines, settings: dict[str, Any]
) -> None:
    with atomically(path) as draft:
        about = {
            "names": outlines.names,
            "labels": outlines.labels,
            "settings": json.dumps(settings),
        }
        np.savez(draft, format_version=FORMAT_VERSION, distances=matrix, **about)  # type: ignore[arg-type]


def load_matrix(path: str, outlines: te.Outlines) -> tuple[NDArray[np.float64], dict[str, Any]]:
    """A saved matrix of these outlines, and the settings that it was made with."""
    try:
        with np.load(path, allow_pickle=False) as saved:
            version = saved["format_version"]
            matrix = saved["distances"]
            settings = json.loads(str(saved["settings"]))
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        raise te.ShapeError(f"{path} is not a distances.npz from experiment=pairwise.") from None
    _check_version(version, path)
    if settings["data"] != fingerprint(outlines):
        raise te.ShapeError(f"{path} was computed from other outlines; give the same data=.")
    return matrix, {**_upgraded(settings, int(version)), "stored_method": settings["method"]}
