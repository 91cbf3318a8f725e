"""What the package promises as a whole: light imports, layers, progress and the vignettes."""

import ast
import doctest
import inspect
import signal
import subprocess
import sys

import pytest
from importlinter.cli import lint_imports

import clipformula
from clipformula import clip
from clipformula.tools import progress

from support import ROOT

VIGNETTES = sorted(
    path for path in (ROOT / "vignettes").glob("*.py") if path.with_suffix(".md").exists()
)


def test_the_main_job_imports_no_extra(tmp_path):
    code = """import sys, clipformula as c
str(c.clip("distance ~ Sex + (1 | Subject)", c.load_dataset("orthodont")).summary())
print(sorted({"rpy2", "matplotlib", "mne", "dask", "xarray"} & set(sys.modules)))"""
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).strip()
        == "[]"
    )


def test_no_text_is_run_as_code():
    for path in (ROOT / "clipformula").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            assert not (isinstance(node, ast.Name) and node.id in ("eval", "exec")), path


def test_imports_point_up_the_layers(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert lint_imports(no_cache=True) == 0


def test_no_public_argument_is_typed_as_any():
    members = [
        *map(vars(clipformula).get, clipformula.__all__),
        *vars(clipformula.ClipResult).values(),
    ]
    for function in filter(inspect.isfunction, members):
        assert "Any" not in str(function.__annotations__), function


def test_the_readme_example_prints_what_it_shows(tmp_path):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    code, shown = (readme.split(f"```{kind}\n")[1].split("```")[0] for kind in ("python", "text"))
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == shown


def test_every_public_method_has_an_example_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, runner, parser = {}, doctest.DocTestRunner(), doctest.DocTestParser()
    for example in parser.get_examples(clipformula.ClipResult.__doc__):
        exec(example.source, names)
    sleep = names["sleep"]
    kinds = map(type, [sleep, sleep.mixed_model(), sleep.summary()])
    functions = [f for kind in kinds for name, f in vars(kind).items() if name[0] != "_"]
    functions += [getattr(clipformula, name) for name in clipformula.__all__]
    functions += [
        sleep.anova().to_docx,
        sleep.anova().report,
        sleep.power("Days", 1, n_sims=1).plot,
    ]
    for function in filter(inspect.isroutine, functions):
        test = parser.get_doctest(function.__doc__, dict(names), function.__qualname__, None, 0)
        assert test.examples, function
        runner.run(test)
    assert runner.tries > 40 and not runner.failures


def test_progress_shows_only_when_long_and_interactive(data, capsys, monkeypatch):
    def shown(**options):
        clip("y1 ~ x", data, "id", **options)
        return "%|" in capsys.readouterr().err

    assert shown(progress=True)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    assert not shown()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert shown() and not shown(progress=False)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 60)
    assert not shown()


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_long_work(tmp_path):
    code = """import signal, clipformula as c
signal.signal(signal.SIGINT, signal.default_int_handler)
data = c.simulate_data(100, 10, 5000, seed=0)
c.clip("cbind(y1..y5000) ~ x + z + (x + z | id)", data, n_flips=500_000, progress=True)"""
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=tmp_path, stderr=subprocess.PIPE
    ) as process:
        try:
            process.stderr.read(4)  # the bar has appeared
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.parametrize("script", VIGNETTES, ids=lambda path: path.stem)
def test_vignettes_run_from_any_folder(script, tmp_path):
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    page = script.with_suffix(".md").read_text(encoding="utf-8")
    code = [
        line for line in script.read_text(encoding="utf-8").splitlines() if not line.startswith("#")
    ]
    assert all(line in page for line in code), "the page is stale: run vignettes/render.py"
