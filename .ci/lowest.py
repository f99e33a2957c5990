"""Print pip constraints that hold each of pyproject.toml's requirements to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
requirements = list(project["dependencies"])
for extra in ("plot", "excel", "dask", "sklearn"):
    requirements += project["optional-dependencies"][extra]
for requirement in requirements:
    bound = re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)
    if bound is None:
        raise SystemExit(f"`{requirement}` in pyproject.toml needs a lower bound, as in `name>=1.2`.")
    print(f"{bound[1]}=={bound[2]}")
