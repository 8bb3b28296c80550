"""Every use of torch's private names, each with what to do if a release takes it away.

The fallbacks are cautious: they are slower, or give up a clear error, but change no result.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import torch

MISSING: list[str] = []


def _find(name: str, fallback: Any) -> Any:
    try:
        return operator.attrgetter(name)(torch)
    except AttributeError:
        MISSING.append(name)
        return fallback


# Unlike `torch.compiler.disable`, this does not import the compiler.
outside_compile = _find("_disable_dynamo", torch.compiler.disable)
# Unlike `torch.autocast`, this covers every kind of device.
without_autocast = _find("_C._DisableAutocast", lambda: torch.autocast("cpu", enabled=False))
is_graph_kept: Callable[[], bool] = _find(
    "_C._autograd._get_current_graph_task_keep_graph", lambda: True
)
is_old_batched: Callable[..., bool] = _find(
    "_C._functorch.is_legacy_batchedtensor", lambda _: False
)
is_view: Callable[[torch.Tensor], bool] = _find("Tensor._is_view", lambda _: True)
is_exporting: Callable[[], bool] = _find("compiler.is_exporting", lambda: False)  # from torch 2.7
COLLATORS: dict[type, Any] = _find("utils.data._utils.collate.default_collate_fn_map", {})
are_transforms_active = _find("_C._are_functorch_transforms_active", lambda: False)
is_key_included = _find("_C._dispatch_tls_is_dispatch_key_included", lambda _: False)
mode_of = _find("_C._get_dispatch_mode", lambda _: None)
PROXY_MODE = _find("_C._TorchDispatchModeKey.PROXY", None)
PRE_DISPATCH = _find("_C.DispatchKey.PreDispatch", None)
forward_level = functools.partial(getattr, torch.autograd.forward_ad, "_current_level", -1)


def hooks_of(tensor: torch.Tensor) -> dict[int, Any]:
    return getattr(tensor, "_backward_hooks", None) or {}
