"""matplotlib helpers. Each draws on `ax`, or on a new figure, and returns what it drew on.

Outlines are drawn with y upwards, and titles literally: `$x$` is not mathematics here. Curves in
space are seen from a little above, with z upwards, and are thicker where they are nearer.
"""

from .collections import morphospace, outlines
from .pairs import alignment
from .paths import animate, geodesic, history

__all__ = ["alignment", "animate", "geodesic", "history", "morphospace", "outlines"]

# Pickles name a function by its module, and only this one is sure to stay.
for _name in __all__:
    globals()[_name].__module__ = __name__
