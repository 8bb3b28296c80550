"""A frozen ResNet-18, which turns images into features for small heads to learn from.

It is written out here because timm needs torchvision, which ties itself to one build of torch.
"""

import itertools
import logging
from pathlib import Path

import torch
from torch import Tensor, nn

import torchelastic as te

from ..support.extras import need

CHANNELS = 64, 64, 128, 256  # at strides of 2, 4, 8 and 16 pixels
_MEAN, _SPREAD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # of ImageNet
Features = list[Tensor]


class _Block(nn.Module):
    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        stride = after // before
        self.conv1, self.bn1 = (
            nn.Conv2d(before, after, 3, stride, 1, bias=False),
            nn.BatchNorm2d(after),
        )
        self.conv2, self.bn2 = nn.Conv2d(after, after, 3, 1, 1, bias=False), nn.BatchNorm2d(after)
        narrowing = nn.Conv2d(before, after, 1, stride, bias=False), nn.BatchNorm2d(after)
        self.downsample = nn.Sequential(*narrowing[: 2 * (stride > 1)])

    def forward(self, x: Tensor) -> Tensor:
        return (self.downsample(x) + self.bn2(self.conv2(self.bn1(self.conv1(x)).relu()))).relu()


class Backbone(nn.Module):
    """The stem and the first three stages, under the names that timm's weights have."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False), nn.BatchNorm2d(64)
        self.layer1, self.layer2, self.layer3 = (
            nn.Sequential(_Block(before, after), _Block(after, after))
            for before, after in itertools.pairwise(CHANNELS)
        )

    def forward(self, pixels: Tensor) -> Features:
        mean, spread = pixels.new_tensor([_MEAN, _SPREAD])[..., None, None]
        found = [self.bn1(self.conv1((pixels - mean) / spread)).relu()]
        found.append(self.layer1(nn.functional.max_pool2d(found[0], 3, 2, 1)))
        found.append(self.layer2(found[1]))
        return [*found, self.layer3(found[2])]

    @torch.no_grad()
    def features(self, pixels: Tensor) -> Features:
        """In half precision, since those of every training image are kept."""
        device = self.conv1.weight.device
        blocks = [[level.half() for level in self(block.to(device))] for block in pixels.split(16)]
        return [
            torch.cat(level).contiguous(memory_format=torch.channels_last)
            for level in zip(*blocks, strict=True)
        ]


def _weights_file(name: str) -> Path:
    if (folder := Path(name).expanduser()).exists():
        return folder if folder.is_file() else folder / "model.safetensors"
    logging.getLogger("httpx").setLevel(logging.WARNING)  # or Hydra prints each request
    return Path(need("huggingface_hub", "vision").hf_hub_download(name, "model.safetensors"))


def load_backbone(
    name: str | None, is_optional: bool, device: torch.device
) -> tuple[Backbone, str]:
    """By its name on Hugging Face or from a folder, and what it turned out to be."""
    backbone, weights = Backbone(), None
    try:
        if name is not None:
            weights = need("safetensors.torch", "vision").load_file(_weights_file(name))
    except Exception as error:  # the hub's client raises many kinds
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        if not is_optional:
            raise te.ShapeError(
                f"experiment.backbone={name} could not be loaded: {cause}"
            ) from None
        print(f"{name} could not be loaded, so the backbone is random: {cause}")
    if weights is not None:
        expected = backbone.state_dict()
        if any(key not in weights or weights[key].shape != expected[key].shape for key in expected):
            raise te.ShapeError(f"experiment.backbone={name} is not a ResNet-18 in timm's layout.")
        backbone.load_state_dict({key: weights[key] for key in expected})
    return backbone.eval().to(device), "random" if weights is None else str(name)


class Pyramid(nn.Module):
    """Sums the three coarser levels into one map, at a stride of 4."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.lateral = nn.ModuleList(
            nn.Sequential(nn.Conv2d(channels, width, 1), nn.BatchNorm2d(width))
            for channels in CHANNELS[1:]
        )
        self.mix = nn.Sequential(nn.Conv2d(width, width, 3, 1, 1), nn.BatchNorm2d(width), nn.ReLU())

    def forward(self, features: Features) -> Tensor:
        *finer, merged = (
            layer(level) for layer, level in zip(self.lateral, features[1:], strict=True)
        )
        for level in reversed(finer):
            merged = level + enlarged(merged, level.shape[-1])
        return self.mix(merged.relu())


def enlarged(maps: Tensor, side: int) -> Tensor:
    return nn.functional.interpolate(maps, side, mode="bilinear")
