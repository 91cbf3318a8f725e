"""Print pip constraints that hold each library to the lowest version that pyproject.toml allows.

With the argument "tools", print what the tests need besides the package's own extras.
"""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
if sys.argv[1:] == ["tools"]:
    print(*project["optional-dependencies"]["test"][1:], sep="\n")
    sys.exit()
extras = [project["optional-dependencies"][name] for name in ("plot", "mne", "dask", "word")]
for requirement in sum(extras, project["dependencies"]):
    name, lowest = re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement).groups()
    print(f"{name}=={lowest}")
# The tests' own libraries, in versions that work with those.
print("pyarrow==17.*", "zarr==2.18.*", sep="\n")
