"""Images with a mask and an outline of what is in each: the user's, or generated ones."""

import math
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

import torchelastic as te

from ..support.data import evenly, generated
from ..support.job import Job
from .scores import filled

POINTS = 256
_PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".bmp", ".tif", ".tiff")
Loaded = tuple[list[tuple[Tensor, Tensor]], Tensor | None]  # images with masks; which are held out


class Images(NamedTuple):
    pixels: Tensor  # (count, 3, side, side), from 0 to 1
    masks: Tensor  # (count, 1, side, side), as the share of each pixel that is inside

    def taken(self, index: Tensor) -> "Images":
        return Images(self.pixels[index], self.masks[index])

    def outlines(self) -> Tensor:
        """Of each mask's largest object, with y downwards and the image's corner at 0."""
        found = te.trace(self.masks[:, 0], 0.5, points=POINTS)
        if not found.present[:, 0].all():
            raise te.ShapeError("Every image needs an object to outline, and a mask is empty.")
        return found.curves[:, 0] + 0.5


class Splits(NamedTuple):
    training: Images
    validation: Images  # which chooses the settings
    held_out: Images  # which chooses nothing


def _generate(job: Job) -> Loaded:
    """Shapes on blotched grounds, in colours of their own."""
    side, count = job.config.experiment.side, job.config.experiment.images
    curves = generated(math.ceil(count / 6), job).curves
    outlines = torch.stack([evenly(curves[k], POINTS) for k in torch.randperm(len(curves))])
    count, radii = len(outlines), outlines.norm(dim=-1).amax(1)[:, None, None]
    outlines = outlines / radii * (0.28 + 0.125 * torch.rand(count, 1, 1))
    outlines = side * (outlines + 0.5 + 0.125 * (torch.rand(count, 1, 2) - 0.5))
    masks = torch.stack([filled(outline, side, 1) for outline in outlines])[:, None]
    blotches = functional.interpolate(torch.rand(2 * count, 3, 5, 5), side, mode="bilinear")
    ground, figure = blotches.chunk(2)
    pixels = torch.where(masks, 0.4 + 0.6 * figure, 0.6 * ground) + 0.05 * torch.randn_like(ground)
    return list(zip(pixels.clamp(0, 1), masks.float(), strict=True)), None


def _stretched(pixels: np.ndarray, side: int, channels: int) -> Tensor:
    image = torch.tensor(pixels.astype(np.float32)).reshape(*pixels.shape[:2], -1)[..., :channels]
    image = image.expand(-1, -1, channels).permute(2, 0, 1)
    return functional.interpolate(image[None], side, mode="bilinear", antialias=True)[0]


def _from_archive(path: Path, side: int) -> Loaded:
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
    curves = torch.tensor(outlines.astype(float) * side / images.shape[2:0:-1])
    pairs = [
        (_stretched(image, side, 3), filled(curve, side, 1)[None].float())
        for image, curve in zip(images, curves, strict=True)
    ]
    return pairs, None if held_out is None else torch.tensor(held_out).bool()


def _inside(mask: Image.Image) -> np.ndarray:
    """Whatever is not 0; or in a mask of many greys, as compression leaves, the brighter half."""
    values = np.asarray(mask if len(mask.getbands()) == 1 else mask.convert("RGB"))
    values = values.reshape(*values.shape[:2], -1).max(-1)
    return values > (values.max() / 2 if len(np.unique(values)) > 32 else 0)


def _from_folders(path: Path, side: int) -> Loaded:
    """Each image with the mask of the same name."""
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
        with Image.open(file) as image, Image.open(masks[stem]) as mask:
            if image.size != mask.size:
                raise te.ShapeError(f"{file} is {image.size} pixels, but its mask is {mask.size}.")
            pixels = np.asarray(image if image.mode[0] in "IF" else image.convert("RGB"))
            pairs.append((_stretched(pixels, side, 3), _stretched(_inside(mask), side, 1)))
    return pairs, None


def load_images(job: Job) -> Splits:
    """Every fifth is held out, unless the data say which. A quarter of the rest validate."""
    settings = job.config.experiment
    if job.config.data is None:
        pairs, held_out = _generate(job)
    else:
        path = Path(job.config.data).expanduser()
        pairs, held_out = (_from_folders if path.is_dir() else _from_archive)(path, settings.side)
    held_out = torch.arange(len(pairs)) % 5 == 0 if held_out is None else held_out
    if held_out.all() or not held_out.any():
        raise te.ShapeError("data needs at least one image to train on, and one to hold out.")
    pixels, masks = map(torch.stack, zip(*pairs, strict=True))
    images, rest = (
        Images(pixels / pixels.max().clamp(min=1e-30), masks),
        (~held_out).nonzero()[:, 0],
    )
    training = rest[torch.arange(len(rest)) % 4 > 0] if len(rest) > 1 else rest
    training = training[torch.randperm(len(training))]
    training = training[: math.ceil(settings.training_share * len(training))]
    return Splits(images.taken(training), images.taken(rest[::4]), images.taken(held_out))


def with_views(images: Images, views: int) -> Images:
    """The images, and copies that are mirrored in turn, and turned, scaled, shifted and tinted."""
    found, count = [images], len(images.pixels)
    for view in range(1, views):
        turn, zoom, *shift = 2 * torch.rand(4, count) - 1
        cosine, sine = (0.1 * zoom).exp() * torch.stack([(0.15 * turn).cos(), (0.15 * turn).sin()])
        flip, (x, y) = (-1) ** view, (0.1 * offset for offset in shift)
        matrix = torch.stack([cosine * flip, -sine, x, sine * flip, cosine, y], -1).view(-1, 2, 3)
        grid = functional.affine_grid(matrix, list(images.pixels.shape), align_corners=False)
        pixels, masks = (
            functional.grid_sample(maps, grid, padding_mode="border", align_corners=False)
            for maps in images
        )
        moved = Images(pixels * (0.8 + 0.4 * torch.rand(count, 3, 1, 1)), masks)
        found.append(
            moved.taken(masks.amax((1, 2, 3)).gt(0.5) == images.masks.amax((1, 2, 3)).gt(0.5))
        )
    return Images(*map(torch.cat, zip(*found, strict=True)))
