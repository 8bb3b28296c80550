"""Which pixels of a picture or a mask are foreground, and their outlines."""

import numpy as np

from ..collector import Array, PhotographError, Reading
from . import scans
from .plain_ground import find_rim
from .strips import areas_of, border, by_strips, commonest, thumbnail
from .tracing import SPECK, is_nearly_the_frame, outlines_of, pieces

_OTHER = {"dark": "light", "light": "dark"}


def add_binary(
    mask: Array, reading: Reading, background: str = "dark", is_scan: bool = False
) -> None:
    least: float | None = reading.options.min_area
    if least is None:
        least = (
            max(SPECK, scans.DUST * areas_of(*pieces(mask)).max(initial=0)) if is_scan else SPECK
        )
    for rings in outlines_of(mask, reading, least, may_be_drawn=True):
        if is_nearly_the_frame(rings[0], mask.shape):
            reading.doubt(
                "an outline is nearly the frame; if it is the background's, "
                f"pass background={_OTHER[background]!r}"
            )
        reading.add_parts([rings], "", y_down=True)


def _background_of(light: Array, reading: Reading) -> tuple[str, str]:
    """The side that the border takes, unless that is a dark rim round paper; and any doubt."""
    share, corners = border(light).mean(), light[[0, 0, -1, -1], [0, -1, 0, -1]].mean()
    if reading.options.background is not None:
        return reading.options.background, ""
    if scans.is_a_sheet(light):
        return "light", "a pale sheet lies on a dark ground" if share < 0.1 else ""
    side = "light" if share + corners > 1 else "dark"
    is_clear = share > 0.85 if side == "light" else share < 0.4
    return side, "" if is_clear else "both tones reach the border"


def _settle(side: str, doubt: str, reading: Reading) -> None:
    if doubt:
        reading.doubt(
            f"{doubt}, and the {side} one was taken as background; "
            f"settle it with background={_OTHER[side]!r} or {side!r}"
        )


def _refuse_photographs(small: Array, middle: float, reach: float, reading: Reading) -> None:
    if reading.options.mask is None and (abs(small - middle) < reach).mean() > 0.15:
        raise PhotographError(
            "it has many mid-tones, like a photograph; segment it first, or pass threshold= a grey "
            "level, mask='binary' to have one chosen, or mask='labels' if each value is an object"
        )


def _add_numeric(values: Array, threshold: float, reading: Reading) -> None:
    """Booleans, probabilities and logits say what is foreground, unless that fills the border."""
    mask, side = values > threshold, reading.options.background
    if side is None and border(mask).all() and not mask.all():
        side = "light"
        _settle(side, "the true tone fills the border", reading)
    add_binary(~mask if side == "light" else mask, reading, side or "dark")


def _add_if_a_scan(pixels: Array, reading: Reading) -> bool:
    # Coloured specimens stand out best from paper in their darkest channel.
    grey = (
        pixels if pixels.ndim == 2 else by_strips(lambda rows: pixels[rows].min(-1), pixels.shape)
    )
    small = thumbnail(grey)
    light = small > np.mean(scans.two_tones(scans.inner_part(grey)))
    side, doubt = _background_of(light, reading)
    is_paper = side != "dark" and not small.min() < 0 and light.any()
    if not is_paper or not scans.is_uneven(grey, small[light]):
        return False
    if (
        pixels.ndim == 3
        and np.ptp(paper := np.median(thumbnail(pixels)[light], axis=0)) > 0.3 * paper.max()
    ):
        return False
    grey = scans.evenly_lit(grey)
    dark, pale = scans.two_tones(inner := scans.inner_part(grey))
    _refuse_photographs(inner, (dark + pale) / 2, (pale - dark) / 4, reading)
    mask = grey < (dark + pale) / 2
    del grey
    scans.clear_edges(mask, reading)
    if border(mask).mean() > 0.15:
        _settle(side, doubt, reading)
    add_binary(mask, reading, side, is_scan=True)
    return True


def _as_grey(pixels: Array, reading: Reading) -> Array:
    """Brightness; or for colours with no background given, the distance from the border's."""
    if pixels.ndim == 2:
        return pixels
    small = thumbnail(pixels)
    wide: type = np.int16 if pixels.dtype == np.uint8 else np.int32
    if reading.options.background is not None or not np.ptp(small, axis=-1).any():
        return by_strips(lambda rows: pixels[rows].sum(-1, dtype=wide) // 3, pixels.shape)
    ground: Array = np.array([commonest(channel) for channel in border(pixels).T], wide)
    return by_strips(
        lambda rows: abs(pixels[rows].astype(wide) - ground).sum(-1, dtype=wide), pixels.shape
    )


def add_thresholded(pixels: Array, threshold: float, reading: Reading) -> None:
    """Colours count by the mean of their channels."""
    grey = (
        pixels if pixels.ndim == 2 else by_strips(lambda rows: pixels[rows].mean(-1), pixels.shape)
    )
    if not grey.min() <= threshold < grey.max():
        reading.doubt(f"threshold={threshold} is outside its grey levels")
        return
    mask = grey > threshold
    side, doubt = _background_of(thumbnail(mask), reading)
    _settle(side, doubt, reading)
    add_binary(~mask if side == "light" else mask, reading, side)


def add_foreground(pixels: Array, reading: Reading) -> None:
    """For `(height, width)` numbers, or `(height, width, 3)` whole ones."""
    low, high = float(pixels.min()), float(pixels.max())
    if (low >= 0 and high <= 1) or (low < 0 and pixels.dtype.kind == "f"):
        _add_numeric(
            pixels if pixels.ndim == 2 else pixels.max(-1), 0.5 if low >= 0 else 0.0, reading
        )
        return
    if low < high and _add_if_a_scan(pixels, reading):
        return
    grey = _as_grey(pixels, reading)
    low, high = float(grey.min()), float(grey.max())
    threshold, reach = (low + high) / 2, (high - low) / 6
    side, doubt = _background_of(thumbnail(grey) > threshold, reading)
    rim = find_rim(grey, 1 if side == "dark" else -1)
    if rim is not None and rim.has_dimmer_surround:
        reading.doubt("a dimmer region was left out; to take it in, pass threshold= a grey level")
    is_specimen = rim is not None and rim.is_textured
    if rim is not None and is_specimen:
        threshold, reach = rim.threshold, abs(rim.threshold - rim.ground) / 3
    _refuse_photographs(thumbnail(grey), threshold, reach, reading)
    mask = grey > threshold
    ground = thumbnail(grey)[thumbnail(mask) == (side == "light")]
    is_grainy = np.unique(ground, return_counts=True)[1].max(initial=0) < 0.6 * ground.size
    del grey
    if side == "light":
        scans.clear_edges(np.logical_not(mask, out=mask), reading)
    _settle(side, doubt, reading)
    add_binary(mask, reading, side, bool(is_grainy or is_specimen))
