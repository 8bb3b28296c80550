"""What the layers share: options that are stored beside the weights, and resetting."""

from typing import Any

import torch
from torch import Tensor

from ..errors import warn
from ..metric.module import Versioned


class Layer(Versioned):
    """A network whose state dict says which options it was built with. Version 1 did not."""

    FORMAT_VERSION = 2
    OPTIONS: tuple[str, ...]

    def _constants(self) -> dict[str, Tensor]:
        """The buffers that follow from the options."""
        options = torch.tensor([int(getattr(self, name)) for name in self.OPTIONS])
        return {"format_version": torch.tensor(self.FORMAT_VERSION), "options": options}

    def _register_constants(self) -> None:
        for name, value in self._constants().items():
            self.register_buffer(name, value)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Start afresh, as after building on the meta device and calling `to_empty`."""
        for name, value in self._constants().items():
            getattr(self, name).copy_(value)
        for module in self.modules():
            if module is not self and hasattr(module, "reset_parameters"):
                module.reset_parameters()  # type: ignore[operator]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "options" not in self._buffers:
            self.register_buffer("options", self._constants()["options"])

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        with torch.device("cpu"):
            own = self._constants()["options"]
        stored = state_dict.get(prefix + "options", own)
        for name, was in zip(self.OPTIONS, [] if stored.is_meta else stored.tolist(), strict=False):
            if was != (now := getattr(self, name)):
                warn(f"This state dict is of a layer with {name}={type(now)(was)}, not {now}.")
        state_dict[prefix + "options"] = own.to(stored.device)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)}" for name in self.OPTIONS)
