"""Random formulas against R's own model.matrix and lm."""

import os
import random
import subprocess
from pathlib import Path

import numpy as np
import pytest

from clipformula import ClipError, clip
from clipformula.design.study import build_study
from clipformula.errors import Notes

pytestmark = pytest.mark.r

PLAIN = [
    "x",
    "pre",
    "dose",
    "a",
    "b",
    "flag",
    "age.c",
    "gap",
    "`reaction time`",
    "größe",
    "C",
    "kind",
]
COMPUTED = Path(__file__).with_name("expressions.txt").read_text().splitlines()
LEFT = ["y"] * 5 + ["log(y)", "y - pre", "y/pre", "scale(y)", "I(y > 10)", "-y", "(y - gap)^2"]
CONTRASTS = ["default"] * 4 + [
    "contr.sum",
    "contr.helmert",
    "contr.poly",
    "contr.sdif",
    "contr.SAS",
]


def random_terms(rng, depth):
    kind = rng.random()
    if depth == 0 or kind < 0.2:
        return rng.choice([rng.choice(PLAIN)] * 9 + [rng.choice(COMPUTED)] * 7 + [rng.choice("01")])
    if kind < 0.35:
        return f"({random_terms(rng, depth - 1)}){rng.choice(['', '', '^2', '^3'])}"
    operator = rng.choice(["+"] * 5 + ["*", "*", ":", ":", "/", "-", "%in%"])
    return f"{random_terms(rng, depth - 1)} {operator} {random_terms(rng, depth - 1)}"


def test_random_formulas(awkward, tmp_path):
    """Set CLIPFORMULA_FORMULAS to a larger count for a long run."""
    rng = random.Random(0)
    data = awkward.assign(
        größe=awkward["lambda"] ** 2, kind=["é", "B 1", "e", "B-1", "_x", "b"] * 16
    )
    problems = [(f"y ~ {each}", "default") for each in COMPUTED] + [("y ~ .", "default")]
    for _ in range(int(os.environ.get("CLIPFORMULA_FORMULAS", 500))):
        right = rng.choice(["", "", "", "0 + ", "-1 + "]) + random_terms(
            rng, rng.choice([1, 2, 2, 3])
        )
        problems.append((f"{rng.choice(LEFT)} ~ {right}", rng.choice(CONTRASTS)))
    data.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "data.csv").write_text(
        (tmp_path / "data.csv").read_text().replace("True", "TRUE").replace("False", "FALSE")
    )
    (tmp_path / "formulas.txt").write_text("".join(f"{text}\t{kind}\n" for text, kind in problems))
    script = Path(__file__).with_name("model_matrix.R")
    command = ["Rscript", script, tmp_path / "data.csv", tmp_path / "formulas.txt", tmp_path]
    subprocess.run(command, check=True, env=os.environ | {"LC_ALL": "C.UTF-8"})

    differences, compared = [], 0
    for index, (formula, kind) in enumerate(problems):
        answer = tmp_path / str(index)
        lines = answer.read_text().replace(" NA", " nan").split("\n") if answer.exists() else None
        try:
            compared += compare(formula, data, None if kind == "default" else kind, lines)
        except (AssertionError, ClipError) as error:
            differences.append(f"{formula} [{kind}]: {str(error)[:300]}")
    print(f"{compared} of {len(problems)} compared; the rest are refused or degenerate in both")
    assert not differences, "\n".join(differences)
    assert compared > 0.8 * len(problems)


def compare(formula, data, contrasts, lines):
    """Tell whether R gave a model that could be compared."""
    estimates = np.array(lines[1].replace("NA", "nan").split(), float) if lines else np.empty(0)
    rank = np.isfinite(estimates).sum()
    x = np.array(lines[2].split(), float).reshape(len(estimates), -1).T if rank else None
    if not rank or rank >= len(x):
        try:
            clip(formula, data, "id", contrasts=contrasts)
        except ClipError:
            return False
        raise AssertionError("R has no usable model, but clip gave a result")
    design = build_study(formula, data, Notes(), cluster="id", contrasts=contrasts).designs[0]
    layout = design.model.layout
    assert list(layout.names) == lines[0].split("\t"), f"{layout.names} {lines[0]}"
    np.testing.assert_allclose(layout.build(design.variables, len(design.rows)), x, 1e-9, 1e-9)
    kept = np.isfinite(estimates)
    # Where R keeps a column that is only rounding noise, the two may drop different ones.
    if np.linalg.cond(x[:, kept] / np.linalg.norm(x[:, kept], axis=0)) < 1e5:
        assert list(design.model.kept) == list(np.flatnonzero(kept)), "dropped columns differ"
        table = clip(formula, data, "id", contrasts=contrasts, n_flips=20).tidy()
        np.testing.assert_allclose(table["estimate"], estimates[kept], 1e-6, 1e-8)
    return True
