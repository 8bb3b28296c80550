"""A distance matrix on disk, saved a block at a time so that a killed run can resume."""

import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import torchelastic as te

from ..support.job import atomically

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


class BlockStore:
    """`manifest.json` says what the blocks are of, and `ROW-COLUMN.npy` holds one.

    `settings` are those to compute with, which for an older run are that run's own.
    """

    def __init__(self, folder: Path, count: int, size: int, settings: dict[str, Any]) -> None:
        self.folder, self.count, self.size = folder, count, size
        folder.mkdir(parents=True, exist_ok=True)
        manifest = folder / "manifest.json"
        self.settings = settings
        settings = {**settings, "block": size}
        if not manifest.exists() and not any(folder.glob("[0-9]*.npy")):
            with atomically(manifest) as draft:
                draft.write_text(
                    json.dumps({"format_version": FORMAT_VERSION, **settings}, indent=1)
                )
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
            self.settings = {**self.settings, "method": "grid"}
            settings = {**settings, "method": "grid"}
        if changed := [key for key, value in settings.items() if saved.get(key) != value]:
            raise te.ShapeError(
                f"{folder} holds a run with other {', '.join(changed)}; "
                "restore them, delete it, or choose another hydra.run.dir."
            )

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

    def load(self, block: Block) -> NDArray[np.float64] | None:
        """None if it is missing or damaged, and so must be computed."""
        try:
            values = np.load(self.folder / "{}-{}.npy".format(*block), allow_pickle=False)
        except (OSError, ValueError, EOFError):
            return None
        return values if values.shape == self.shape(block) else None

    def save(self, block: Block, values: NDArray[np.float64]) -> None:
        with atomically(self.folder / "{}-{}.npy".format(*block)) as draft:
            np.save(draft, values)

    def assemble(self) -> NDArray[np.float64]:
        matrix = np.empty((self.count, self.count))
        for block in self.blocks():
            if (values := self.load(block)) is None:
                raise te.ShapeError(
                    f"Block {block} is not in {self.folder}; all ranks must share that folder."
                )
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
