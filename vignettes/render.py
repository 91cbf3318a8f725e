"""Run each vignette and write its page, with the printed output and the figures.

Name some, as in `render.py eeg`, to rebuild only those.

In a script, `# %% [markdown]` starts a cell of prose and `# %%` a cell of code.
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
from matplotlib import pyplot

HERE = Path(__file__).resolve().parent


def run(code, namespace):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, category, *_: print(
            f"{category.__name__}: {message}"
        )
        exec(code, namespace)
    return printed.getvalue().rstrip()


def render(script):
    parts, namespace, n_figures = [], {"__name__": "__main__"}, 0
    for cell in re.split(r"^# %%", script.read_text(encoding="utf-8"), flags=re.MULTILINE)[1:]:
        kind, _, body = cell.partition("\n")
        if "markdown" in kind:
            parts.append(re.sub(r"^# ?", "", body, flags=re.MULTILINE).strip())
            continue
        parts.append(f"```python\n{body.strip()}\n```")
        if printed := run(body, namespace):
            parts.append(f"```text\n{printed}\n```")
        for number in pyplot.get_fignums():
            n_figures += 1
            name = f"figures/{script.stem}_{n_figures}.png"
            pyplot.figure(number).savefig(HERE / name, dpi=90)
            parts.append(f"![Figure {n_figures}]({name})")
        pyplot.close("all")
    parts.append(f"This page is the output of [{script.name}]({script.name}).")
    script.with_suffix(".md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


if __name__ == "__main__":
    matplotlib.use("Agg")
    names, sys.argv[1:] = sys.argv[1:], []
    (HERE / "figures").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for path in sorted(HERE.glob("*.py")):
            if path.read_text(encoding="utf-8").startswith("# %%") and (
                not names or path.stem in names
            ):
                render(path)
