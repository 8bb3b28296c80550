"""The processes that torchrun starts. They share work by files in one folder."""

import contextlib
import datetime
import os
from collections.abc import Iterator
from typing import NamedTuple

from torch import distributed

import torchelastic as te


class Ranks(NamedTuple):
    rank: int = 0  # of this process
    total: int = 1

    def wait(self) -> None:
        if self.total > 1:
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
        yield ALONE
        return
    if missing := [key for key in ("RANK", "MASTER_ADDR", "MASTER_PORT") if key not in os.environ]:
        raise te.ShapeError(
            f"WORLD_SIZE is set but {missing[0]} is not; launch with torchrun, or unset WORLD_SIZE."
        )
    # Blocks travel by file, so gloo does for GPUs too. A resumed rank may wait long for the rest.
    distributed.init_process_group("gloo", timeout=datetime.timedelta(days=7))
    try:
        ranks = Ranks(distributed.get_rank(), distributed.get_world_size())
        yield ranks
        ranks.wait()
    finally:
        distributed.destroy_process_group()
