"""Images with the outline of one object in each: the user's, or generated ones."""

import math
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

import torchelastic as te

from ..support.data import generated
from ..support.job import Job
from .scores import filled, signed_area

SIDE = 64  # pixels
POINTS = 256
_PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".bmp", ".tif", ".tiff")


class Images(NamedTuple):
    pixels: Tensor  # (count, 3, SIDE, SIDE), from 0 to 1
    outlines: Tensor  # (count, POINTS, 2), in pixels with y downwards, of positive area
    held_out: Tensor


def evenly(curve: Tensor, count: int) -> Tensor:
    """A closed curve's points at equal arc, running so that its area is positive."""
    curve = curve if signed_area(curve) >= 0 else curve.flip(0)
    ring = torch.cat([curve, curve[:1]]).double().cpu().numpy()
    arcs = np.concatenate([[0], np.hypot(*np.diff(ring, axis=0).T).cumsum()])
    marks = np.arange(count) * arcs[-1] / count
    return torch.tensor(np.stack([np.interp(marks, arcs, axis) for axis in ring.T], -1)).float()


def _every_fifth(count: int) -> Tensor:
    return torch.randperm(count) < max(count // 5, 1)


def _generate(job: Job) -> Images:
    """Shapes on blotched grounds, in colours of their own."""
    curves = generated(math.ceil(job.config.experiment.images / 6), job).curves
    outlines = torch.stack([evenly(curve, POINTS) for curve in curves])
    count = len(outlines)
    outlines = (
        outlines / outlines.norm(dim=-1).amax(1)[:, None, None] * (18 + 8 * torch.rand(count, 1, 1))
    )
    outlines = outlines + SIDE / 2 + 8 * (torch.rand(count, 1, 2) - 0.5)
    masks = torch.stack([filled(outline, SIDE, 1) for outline in outlines])[:, None]
    ground, figure = functional.interpolate(
        torch.rand(2 * count, 3, 5, 5), SIDE, mode="bilinear"
    ).chunk(2)
    pixels = torch.where(masks, 0.4 + 0.6 * figure, 0.6 * ground) + 0.05 * torch.randn_like(ground)
    return Images(pixels.clamp(0, 1), outlines, _every_fifth(count))


def _fitted(pixels: np.ndarray, outline: Tensor) -> tuple[Tensor, Tensor]:
    """An image stretched to the network's size, and its outline with it."""
    image = torch.tensor(pixels).float().reshape(*pixels.shape[:2], -1)[..., :3].expand(-1, -1, 3)
    image = functional.interpolate(
        image.permute(2, 0, 1)[None], SIDE, mode="bilinear", antialias=True
    )
    return image[0], evenly(outline * SIDE / outline.new_tensor(pixels.shape[1::-1]), POINTS)


def _from_archive(path: Path) -> tuple[list[tuple[Tensor, Tensor]], Tensor | None]:
    layout = f"{path} must be an npz of images (N, height, width[, 3]) and outlines (N, points, 2)"
    try:
        with np.load(path, allow_pickle=False) as arrays:
            images = arrays["images"]
            outlines = arrays["outlines"]
            held_out = arrays.get("held_out")
    except (KeyError, ValueError, TypeError, zipfile.BadZipFile):
        raise te.ShapeError(f"{layout}.") from None
    if images.ndim not in (3, 4) or outlines.ndim != 3 or outlines.shape[::2] != (len(images), 2):
        raise te.ShapeError(f"{layout}, not {images.shape} and {outlines.shape}.")
    if held_out is not None and held_out.shape != (len(images),):
        raise te.ShapeError(f"{path}: held_out must be one flag for each image.")
    te.to_angles(outlines)  # names any bad outline
    pairs = [
        _fitted(image, torch.tensor(outline).double())
        for image, outline in zip(images, outlines, strict=True)
    ]
    return pairs, None if held_out is None else torch.tensor(held_out).bool()


def _from_folders(path: Path, job: Job) -> list[tuple[Tensor, Tensor]]:
    """Each image with the largest object in the mask of the same name."""
    root = path.parent if path.name.lower() in ("images", "masks") else path
    folders = {folder.name.lower(): folder for folder in root.iterdir() if folder.is_dir()}
    if not {"images", "masks"} <= set(folders):
        raise te.ShapeError(f"{root} must hold a folder named images and one named masks.")
    images, masks = (
        {
            file.stem: file
            for file in sorted(folders[name].iterdir())
            if file.suffix.lower() in _PICTURES and file.name[0] != "."
        }
        for name in ("images", "masks")
    )
    if missing := [stem for stem in images if stem not in masks]:
        raise te.ShapeError(
            f"{images[missing[0]]} has no mask of the same name in {folders['masks']}."
        )
    pairs = []
    for stem, file in images.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*: skipped ")
            curves = te.read_outlines(masks[stem], **{**job.config.read, "y_down": False}).curves
        with Image.open(file) as image, Image.open(masks[stem]) as mask:
            if image.size != mask.size:
                raise te.ShapeError(f"{file} is {image.size} pixels, but its mask is {mask.size}.")
            pixels = np.asarray(image if image.mode[0] in "IF" else image.convert("RGB"))
        pairs.append(_fitted(pixels, max(curves, key=lambda curve: abs(float(signed_area(curve))))))
    return pairs


def load_images(job: Job) -> Images:
    if job.config.data is None:
        return _generate(job)
    path = Path(job.config.data).expanduser()
    pairs, held_out = (_from_folders(path, job), None) if path.is_dir() else _from_archive(path)
    held_out = _every_fifth(len(pairs)) if held_out is None else held_out
    if held_out.all() or not held_out.any():
        raise te.ShapeError(f"{path} needs at least one image to train on, and one to hold out.")
    pixels, outlines = map(torch.stack, zip(*pairs, strict=True))
    return Images(pixels / pixels.max().clamp(min=1e-30), outlines, held_out)


def augmented(pixels: Tensor, outlines: Tensor) -> tuple[Tensor, Tensor]:
    """Randomly mirrored, turned, scaled, shifted and tinted."""
    count = len(pixels)
    turn, zoom, *shift, flip = (2 * torch.rand(5, count) - 1).to(pixels.device)
    cosine, sine = (0.1 * zoom).exp() * torch.stack([(0.15 * turn).cos(), (0.15 * turn).sin()])
    flip = torch.where(flip < 0, -1.0, 1.0)
    matrix = torch.stack([cosine * flip, -sine, sine * flip, cosine], -1).view(count, 2, 2)
    offset = 0.1 * torch.stack(shift, -1)
    grid = functional.affine_grid(
        torch.cat([matrix, offset[..., None]], -1), list(pixels.shape), align_corners=False
    )
    pixels = functional.grid_sample(pixels, grid, padding_mode="border", align_corners=False)
    outlines = ((outlines * (2 / SIDE) - 1 - offset[:, None]) @ matrix.inverse().mT + 1) * (
        SIDE / 2
    )
    gains = 1 + 0.4 * (torch.rand(count, 3, 1, 1).to(pixels.device) - 0.5)
    return pixels * gains, torch.where(flip[:, None, None] < 0, outlines.flip(1), outlines)
