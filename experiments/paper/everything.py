"""Every experiment on the paper's section 5, each in a folder of its own."""

import copy
from collections.abc import Callable

import torchelastic as te

from ..config import EXPERIMENTS
from ..support.job import Job, Result
from ..support.settings import defaults_of, leaves, put


def run(job: Job, run_job: Callable[..., Result | None]) -> Result:
    """Each part has its own defaults, under whatever the user chose for all of them."""
    groups = [own.partition("=")[0] for own in job.overrides]
    shared = {
        key: value
        for key, value in leaves(job.raw).items()
        if not key.startswith("experiment.") and (job.was_given(key) or key.split(".")[0] in groups)
    }
    results = {}
    for part in job.config.experiment.parts:
        if part not in EXPERIMENTS:
            raise te.ShapeError(f"experiment.parts has {part!r}, which is no experiment.")
        config = copy.deepcopy(defaults_of(part))
        for key, value in shared.items():
            put(config, key, value)
        results[part] = run_job(config, job.folder / part, job.overrides, whole=job)
    return results
