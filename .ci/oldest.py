"""Print pip constraints that hold each dependency to the oldest series that is allowed."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())[
    "project"
]
extras = [name for extra in project["optional-dependencies"].values() for name in extra]
for requirement in sorted({*project["dependencies"], *extras}):
    if ">=" in requirement:
        print(f"{requirement.replace('>=', '==')}.*")
