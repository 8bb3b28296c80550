"""Every experiment on the paper's section 5, each in a folder of its own."""

import contextlib
from collections.abc import Callable

import hydra
from hydra.core.global_hydra import GlobalHydra

from ..support.job import Job, Result


def run(job: Job, run_job: Callable[..., Result | None]) -> Result:
    shared = [
        override for override in job.overrides if not override.lstrip("+~").startswith("experiment")
    ]
    results = {}
    with contextlib.ExitStack() as stack:
        if not GlobalHydra.instance().is_initialized():  # as in a parallel sweep's worker
            stack.enter_context(
                hydra.initialize_config_module("torchelastic.configs", version_base="1.3")
            )
        for part in job.config.experiment.parts:
            overrides = [f"experiment={part}", *shared]
            results[part] = run_job(
                hydra.compose("config", overrides), job.folder / part, overrides
            )
    return results
