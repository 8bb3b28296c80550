"""Import, first compilation, and the first call of a later process."""

import json
import os
import statistics
import subprocess
import sys
import tempfile

from ..support.job import Result
from .timing import Bench

_PROBE = """
import json, sys, time
marks = [time.perf_counter()]
import torch
marks.append(time.perf_counter())
import torchelastic as te
marks.append(time.perf_counter())
getattr(te, sys.argv[1])(te.shapes.star(), te.shapes.circle())
marks.append(time.perf_counter())
print(json.dumps([later - earlier for earlier, later in zip(marks, marks[1:])]))
"""


def in_new_process(*args: str, **environment: str) -> str:
    command = [sys.executable, *args]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    ).stdout


def startup(bench: Bench) -> Result:
    result = {}
    for function in "distance", "geodesic":
        with tempfile.TemporaryDirectory() as cache:
            count = 1 + bench.job.config.experiment.repeats
            first, *later = (
                json.loads(in_new_process("-c", _PROBE, function, NUMBA_CACHE_DIR=cache))
                for _ in range(count)
            )
        medians = map(statistics.median, zip(*later, strict=True))
        row = dict(zip(("import_torch", "import_torchelastic", "first_call"), medians, strict=True))
        result[function] = row = {**row, "first_call_ever": first[2]}
        print(
            f"{function}:", *(f"{key} {seconds:.2f} s;" for key, seconds in row.items()), flush=True
        )
    return result
