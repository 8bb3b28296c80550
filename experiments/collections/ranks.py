"""The processes that torchrun or SLURM starts. They share work by files in one folder."""

import contextlib
import datetime
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch import distributed

import torchelastic as te

_PATIENCE = 30.0  # the least seconds that a task of SLURM waits for another's next block


class Ranks(NamedTuple):
    rank: int = 0  # of this process
    total: int = 1
    has_group: bool = False  # SLURM's tasks have none, and know each other only by their files

    def share(
        self,
        work: list[Any],
        is_done: Callable[[Any], bool],
        compute: Callable[[Any], None],
        needs_all: bool = True,
    ) -> int:
        """Do this rank's share, and wait for the rest. Returns how much of it was done already."""
        # Shared out before looking at the disk, which the ranks would each see differently.
        mine, patience = work[self.rank :: self.total], _PATIENCE
        missing = [item for item in mine if not is_done(item)]
        for item in missing:
            begin = time.monotonic()
            compute(item)
            patience = max(patience, 3 * (time.monotonic() - begin))
        self.wait()
        # A task that died, or was never started, leaves its share to those that wait for it.
        deadline = time.monotonic() + patience
        for item in work if needs_all and self.total > 1 and not self.has_group else []:
            while not is_done(item):
                if time.monotonic() > deadline:
                    compute(item)
                    break
                time.sleep(0.1)
                if is_done(item):
                    deadline = time.monotonic() + patience
        return len(mine) - len(missing)

    def wait(self) -> None:
        if self.has_group:
            try:
                distributed.barrier()
            except RuntimeError:
                raise ConnectionError(
                    "Another rank has stopped; run the same command again to resume."
                ) from None


ALONE = Ranks()


@contextlib.contextmanager
def joined() -> Iterator[Ranks]:
    """Leaving waits for all of them."""
    if "WORLD_SIZE" not in os.environ:
        total = os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS", "1")
        # A batch script's own shell has these variables too, but is no task of a step.
        is_script = "SLURM_JOB_ID" in os.environ and "SLURM_GTIDS" in os.environ
        is_script = is_script and "SLURM_STEP_ID" not in os.environ
        is_task = "SLURM_PROCID" in os.environ and not is_script
        yield Ranks(int(os.environ["SLURM_PROCID"]), int(total)) if is_task else ALONE
        return
    if missing := [key for key in ("RANK", "MASTER_ADDR", "MASTER_PORT") if key not in os.environ]:
        raise te.ShapeError(
            f"WORLD_SIZE is set but {missing[0]} is not; launch with torchrun, or unset WORLD_SIZE."
        )
    # Blocks travel by file, so gloo does for GPUs too. A resumed rank may wait long for the rest.
    distributed.init_process_group("gloo", timeout=datetime.timedelta(days=7))
    try:
        ranks = Ranks(distributed.get_rank(), distributed.get_world_size(), True)
        yield ranks
        ranks.wait()
    finally:
        distributed.destroy_process_group()
