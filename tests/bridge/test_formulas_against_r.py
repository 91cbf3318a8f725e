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
COMPUTED = """I(x^2); I(dose**2); I(-x^2); I(2^-x); I(dose%%2); I(dose %/% 2); I(x %% -0.7); (dose%%3)
I(x>0); I(x > 0 & flag); I(!flag | gap<0); I(!x>0); I(a=='Drug'); I(a %in% c("Drug","placebo")); I(dose %in% 2:3)
I(a != "control"); I(a < "e"); I((x+1)/2*pre); I(1e5*x); I(x*100000L); I(.5*x+1e-4); I(flag+1); I(gap %in% 1)
log(pre); log(pre,2); log(pre, base=10); log1p(lambda); log2(pre); log10(pre); exp(x); expm1(x); sqrt(lambda); abs(x)
I(x-mean(x)); I(gap/sd(gap,na.rm=TRUE)); I(gap - mean(gap, na.rm=T)); I(x > median(x)); I(x/max(x)); log(x)
ifelse(x>0,1,-1); ifelse(flag,'yes','No'); ifelse(gap>0,x,0); ifelse(x>0,flag,FALSE); ifelse(x > 0, a, "other")
scale(x); scale(gap); scale(x,scale=FALSE); scale(pre, center=FALSE); scale(pre,5,2); scale(x,TRUE,F); c(scale(x))
poly(x,2); poly(x,1); poly(pre,degree=3); poly(x,2,raw=TRUE); poly(dose, deg=2, raw=T); stats::poly(x, 2)
bs(x); bs(x,df=5); bs(x,degree=1,knots=0); bs(gap,4); bs(x,knots=c(-.5,.5),degree=2); bs(x, df=5, intercept=TRUE)
ns(x); ns(x,2); ns(gap,df=3); splines::ns(x,knots=c(0,1)); ns(x,3,Boundary.knots=c(-1,1)); ns(x, 3, intercept=TRUE)
bs(x, 4, Boundary.knots=c(-1,1)); factor(dose); as.factor(dose); factor(flag); factor(dose/2); factor(dose*1e5)
factor(a,levels=c("placebo","Drug","control")); factor(dose,levels=4:1); factor(dose, levels=c(1,2,3))
factor(b,labels=c("H","L")); factor(dose,labels="d"); factor(dose,1:4,c("l","l","h","h")); factor(a,exclude="Drug")
factor(dose,ordered=TRUE); ordered(dose); ordered(a,levels=c("Drug","control","placebo")); as.ordered(b)
I(ordered(dose) > 2); relevel(factor(a),"placebo"); relevel(factor(dose),ref=3); relevel(as.factor(dose), ref="2")
interaction(a,b); interaction(b,flag,sep="_"); interaction(a,cell,drop=TRUE); interaction(b,a,lex.order=TRUE)
as.numeric(flag); as.numeric(factor(a)); as.numeric(interaction(a, cell)); as.numeric(as.character(dose))
as.integer(pre); round(pre); round(x,1); floor(x); pmax(x,0); sin(2*pi*x); is.na(gap); cbind(x,pre); cbind(u=x,x^2)
offset(pre); offset(log(pre))""".replace("\n", ";").split(";")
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
    design = build_study(formula, data, Notes(), "id", None, contrasts, None, None).designs[0]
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
