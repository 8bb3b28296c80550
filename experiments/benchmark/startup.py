"""Import, and a first distance, alignment and geodesic: uncompiled, compiling and compiled."""

import json
import os
import subprocess
import sys
import tempfile

from ..support.job import Result
from .timing import Bench, timed

_PROBE = """
import json, sys, time
marks = [time.perf_counter()]
import torch
marks.append(time.perf_counter())
import torchelastic as te
marks.append(time.perf_counter())
with te.use_backend(sys.argv[1]):
    for call in te.distance, te.align, te.geodesic:
        call(te.shapes.hand(), te.shapes.star())
marks.append(time.perf_counter())
print(json.dumps([later - earlier for earlier, later in zip(marks, marks[1:])]))
"""


def in_new_process(*args: str, **environment: str) -> str:
    command = [sys.executable, *args]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    ).stdout


def startup(bench: Bench) -> Result:
    result: Result = {}
    with tempfile.TemporaryDirectory() as folder:
        cache = {"NUMBA_CACHE_DIR": os.path.join(folder, "cache")}
        job = "-m", "torchelastic", f"hydra.run.dir={folder}"
        result["main_job"] = timed(in_new_process, *job, **cache)[0]
        print(f"the main job, with nothing compiled: {result['main_job']:.1f} s", flush=True)
        for state, backend in (
            ("uncompiled", "auto"),
            ("compiling", "kernels"),
            ("compiled", "auto"),
        ):
            times = json.loads(in_new_process("-c", _PROBE, backend, **cache))
            names = "import_torch", "import_torchelastic", "first_calls"
            result[state] = row = dict(zip(names, times, strict=True))
            print(f"{state}:", *(f"{key} {value:.2f} s;" for key, value in row.items()), flush=True)
    return result
