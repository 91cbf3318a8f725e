"""R's answers to generated analyses: live, or as recorded.

To record them again, run `PYTHONPATH=tests python -m against_r.oracle`.
"""

import hashlib
import json
import lzma
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from .analyses import draw

HERE = Path(__file__).resolve().parent
RECORD = HERE / "answers.json.xz"
RECORDED_SEEDS = [*range(300), 1254, 1883, 3677, 4795]  # flat margins; two optima
RECORDED_MODELS = range(63)
PACKAGES = [
    "lme4",
    "nlme",
    "afex",
    "emmeans",
    "car",
    "lmerTest",
    "sandwich",
    "clubSandwich",
    "jsonlite",
    "glmmTMB",
    "geepack",
    "magrittr",
]


@cache
def lacking():
    """Name what live answers need and this machine lacks, or give None."""
    if not shutil.which("Rscript"):
        return "R"
    code = f"cat(setdiff(c({', '.join(map(repr, PACKAGES))}), rownames(installed.packages())))"
    return subprocess.check_output(["Rscript", "-e", code], text=True) or None


def live(analyses):
    with tempfile.TemporaryDirectory() as folder:
        cases, answers = Path(folder, "cases.json"), Path(folder, "answers.jsonl")
        cases.write_text(json.dumps([own.for_r() for own in analyses]))
        subprocess.run(
            ["Rscript", HERE / "answers.R", cases, answers], check=True, capture_output=True
        )
        return [json.loads(line) for line in answers.read_text().splitlines()]


def has_answer(from_r):
    return "error" not in from_r and "error" not in from_r["answer"]


def recorded(analysis):
    assert key(analysis) in _record(), "the generator has changed: see against_r/oracle.py"
    return _record()[key(analysis)]


@cache
def _record():
    return json.loads(lzma.decompress(RECORD.read_bytes()))


def key(analysis):
    return hashlib.sha256(json.dumps(analysis.for_r()).encode()).hexdigest()[:16]


if __name__ == "__main__":
    from . import models

    drawn = [*map(draw, RECORDED_SEEDS), *map(models.draw, RECORDED_MODELS)]
    answers = dict(zip(map(key, drawn), live(drawn), strict=True))
    RECORD.write_bytes(lzma.compress(json.dumps(answers, separators=(",", ":")).encode()))
