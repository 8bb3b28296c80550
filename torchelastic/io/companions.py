"""Files that lie beside the outlines in a folder, and hold none: photographs and notes.

Tables of measurements are told by `tables.cells.is_companion`.
"""

import re
from collections.abc import Mapping, Set, Sized
from pathlib import PurePath

from .formats import IMAGES, TABLES

_NOTES = re.compile(r"(readme|licen[cs]e|changelog|citation|notes?)\b", re.IGNORECASE)
_MASK_SUFFIX = re.compile(r"(.+?)[_.-](cp_)?(masks?|seg|labels?)")
_PHOTOGRAPH_FOLDERS = "images", "image", "img", "imgs", "jpegimages"
_MASK_FOLDERS = re.compile(r"(.*_)?(masks?|labels?|annotations)|segmentation(class|object)")
_TRACKING_RESULTS = re.compile(r"(.+)_(gt|st|res|err_seg)")
# What Cellpose saves of one segmentation, from the most exact to mere pictures of it.
_CELLPOSE = (
    r"_rois\.zip",
    r"_cp_outlines\.txt",
    r"_cp_masks\.\w+",
    r"(_seg\.npy|(_masks|_outlines|_cp_output|(_cp)?_flows|_dp)\.(png|tiff?|jpg))",
)
_CELLPOSE_FOLDERS = "masks", "txt_outlines", "outlines", "flows"


def turn_of(path: PurePath) -> int:
    """Annotations are read first, and images last, when it is known which are annotated."""
    return 2 if path.suffix.lower() in IMAGES else int(path.suffix.lower() in TABLES)


def is_a_note(path: PurePath) -> bool:
    return path.suffix.lower() == ".txt" and bool(_NOTES.match(path.stem.replace("_", " ")))


def _folded(path: PurePath) -> PurePath:
    return PurePath(str(path).casefold())


def other_forms(paths: list[PurePath]) -> set[PurePath]:
    """Where Cellpose saved a segmentation several ways, all but the best, and the photograph."""
    forms: dict[tuple[PurePath, str], list[tuple[int, PurePath]]] = {}
    for path in paths:
        folded = _folded(path)
        folder = folded.parents[folded.parent.name in _CELLPOSE_FOLDERS]
        for rank, ending in enumerate(_CELLPOSE):
            if named := re.fullmatch(f"(.+?){ending}", folded.name):
                forms.setdefault((folder, named[1]), []).append((rank, path))
                break
        else:
            if folded.suffix in IMAGES:
                forms.setdefault((folder, folded.stem), []).append((len(_CELLPOSE), path))
    segmented = (sorted(files) for files in forms.values() if min(files)[0] < len(_CELLPOSE) - 1)
    # Pascal VOC saves each object in a mask of classes too.
    every = set(map(_folded, paths))
    twins = {
        path: _folded(path.parent.with_name("SegmentationObject") / path.name)
        for path in paths
        if path.parent.name.casefold() == "segmentationclass"
    }
    return {path for files in segmented for _, path in files[1:]} | {
        path for path, twin in twins.items() if twin in every
    }


def filled_masks(paths: list[PurePath], found: Mapping[PurePath, Sized]) -> set[PurePath]:
    """The masks that lie beside a region or an annotation of the same name, and so repeat it."""
    drawn = {
        _folded(path.with_name(re.sub(r"(?i)[_-]?roi(set|s)?$", "", path.stem) or "_"))
        for path in paths
        if len(found[path]) and path.suffix.lower() in (".roi", ".zip", ".json", ".geojson")
    }
    stems = {
        path: _MASK_SUFFIX.fullmatch(path.stem.casefold()) for path in paths if turn_of(path) == 2
    }
    return {
        path
        for path, named in stems.items()
        if _folded(path.with_name(named[1] if named else path.stem)) in drawn
    }


def photographs(paths: list[PurePath], annotated: Set[str]) -> set[PurePath]:
    """The images whose outlines an annotation or a mask gives, and those that are filed alike."""
    images = {path: _folded(path) for path in paths if path.suffix.lower() in IMAGES}
    masked: set[tuple[PurePath, str]] = set()  # a folder, and a stem below it
    sequences: set[PurePath] = set()
    for image in images.values():
        named = _MASK_SUFFIX.fullmatch(image.stem)
        if named:
            masked.add((image.parent, named[1]))
        for folder in image.parents:
            if _MASK_FOLDERS.fullmatch(folder.name):
                stem = named[1] if named else image.stem
                masked.update((folder.with_name(name), stem) for name in _PHOTOGRAPH_FOLDERS)
            if results := _TRACKING_RESULTS.fullmatch(folder.name):
                sequences.add(folder.with_name(results[1]))
    names = {image.parent.name for image in images.values() if image.stem in annotated}

    def is_photograph(image: PurePath) -> bool:
        folders = [folder for folder in image.parents if folder.name in _PHOTOGRAPH_FOLDERS]
        has_mask = any((folder, image.stem) in masked for folder in (image.parent, *folders))
        return has_mask or image.parent.name in names or image.parent in sequences

    return {path for path, image in images.items() if is_photograph(image)}
