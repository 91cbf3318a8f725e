"""Print pip constraints that hold each library to the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][name] for name in ("plot", "mne", "dask")]
for requirement in sum(extras, project["dependencies"]):
    name, lowest = re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement).groups()
    print(f"{name}=={lowest}")
# The tests' own libraries, in versions that work with those.
print("pyarrow==17.*", "zarr==2.18.*", sep="\n")
