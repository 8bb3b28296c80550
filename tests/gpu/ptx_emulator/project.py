"""All that the emulator knows of torchelastic."""

import contextlib
from typing import Any
from unittest import mock

from torchelastic.backends import choice


def accepting_cpu_tensors() -> contextlib.AbstractContextManager[Any]:
    """Let `use_backend("triton")` take CPU tensors. `"auto"` still takes the host path."""
    return mock.patch.object(choice, "has_triton", lambda _: choice.requested_backend() == "triton")
