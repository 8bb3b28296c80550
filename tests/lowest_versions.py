"""Prints each dependency at the lowest version that pyproject.toml allows, as pip constraints."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
groups = project["dependencies"], *project["optional-dependencies"].values()
floors = (re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", line) for group in groups for line in group)
print(*sorted({f"{floor[1]}=={floor[2]}" for floor in floors if floor}), sep="\n")
