import html
import os
import pickle
import re
import subprocess

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

from clipformula import clip, load_dataset, simulate_data

from support import NUMBERS, assert_same, text_of

NAMES = [
    "a_b",
    "50%",
    "<b>",
    "p|q",
    "$x$",
    "*y*",
    "[z](u)",
    "back\\slash",
    "R&D #1",
    "{~^}",
    "größe",
]


@pytest.fixture(scope="module")
def hostile():
    data = simulate_data(12, 9, len(NAMES), seed=0)
    data.columns = ["<i>d", "x", "z", *NAMES]
    data["f_1"] = ["<script>", "a & b", "\\end{tabular}"] * 36
    left = ", ".join("`" + name.replace("\\", "\\\\") + "`" for name in NAMES)
    return clip(f"cbind({left}) ~ f_1 + (x | `<i>d`)", data, n_flips=100)


def cells(page):
    found = re.findall(r"<td[^>]*>(.*?)</td>", page)
    return [html.unescape(cell.replace("<span>$</span>", "$")) for cell in found]


def test_the_summary_reads_like_lme4s():
    lines = str(
        clip("Reaction ~ Days + (Days | Subject)", load_dataset("sleepstudy")).summary()
    ).splitlines()
    words = [" ".join(line.split()) for line in lines]
    for expected in [
        "Formula: Reaction ~ Days + (Days | Subject)",
        "REML criterion at convergence: 1743.6",
        "Groups Name Variance Std.Dev. Corr",
        "Days 35.07 5.922 0.07",
        "Residual 654.94 25.592",
        "Days 10.467 1.546 3.624 <=0.0002 ***",
        "Flipped: Subject (18 clusters); 5000 flips (seed 1234); standardized score.",
    ]:
        assert expected in words
    assert "Number of obs: 180, groups:  Subject, 18" in lines


@pytest.mark.parametrize(("n_flips", "floor"), [(1000, "<=0.001"), (30_000, "<=0.00004")])
def test_the_smallest_p_value_is_not_printed_as_zero(n_flips, floor):
    fit = clip("y ~ x + z", simulate_data(60, 5, intercept=9, seed=0), "id", n_flips=n_flips)
    assert f" {floor} ***" in text_of(fit)


def test_tiny_estimates_are_not_printed_as_zero(data):
    fit = clip("I(y3 + 1e6) ~ I(1e9 * x)", data, "id")
    assert f"{fit.tidy()['estimate'][1]:.3e}" in text_of(fit)


def test_many_outcomes_take_a_page():
    fit = clip(
        "cbind(y1..y500) ~ x + z + (1 | id)", simulate_data(n_outcomes=500, seed=0), n_flips=200
    )
    assert len(str(fit.summary()).splitlines()) < 70
    assert ".tidy()" in text_of(fit)
    assert "step-down max-T across outcomes" in text_of(fit)
    assert "Holm across all terms and outcomes" in text_of(fit.adjust("holm", None))
    assert len(str(fit.summary(max_rows=None)).splitlines()) > 1500
    assert fit.summary(max_rows=None).to_latex().count("Adj. p &") == 38  # 40 rows a page
    assert list(fit.tidy().columns) == ["outcome", "term", *NUMBERS]


@pytest.mark.parametrize("table", [lambda fit: fit.summary(None), lambda fit: fit.anova()])
def test_names_stay_text_in_html_and_markdown(hostile, table):
    rendered = MarkdownIt("commonmark").enable("table").render(table(hostile).to_markdown())
    for page in (table(hostile).to_html(), rendered):
        assert set(NAMES) <= set(cells(page))
        assert not re.search("<(b|i|script|em|a)[ >]", page)


@pytest.mark.render
def test_a_browser_shows_the_names(hostile, tmp_path):
    page = tmp_path / "page.html"
    script = "<script>document.body.textContent = document.body.innerText</script>"
    tables = hostile.summary().to_html() + hostile.anova().to_html()
    page.write_text(f"<meta charset=utf-8><body>{tables}{script}")
    flags = ["--headless", "--dump-dom", "--no-first-run"]
    unwanted = ["gpu", "quic", "background-networking", "component-update", "sync"]
    flags += [f"--disable-{feature}" for feature in unwanted]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = ["chromium", *flags, f"--user-data-dir={tmp_path}/profile", page.as_uri()]
    shown = html.unescape(
        subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    )
    for name in NAMES:
        assert shown.count(f"\t{name}\t") == 4


@pytest.mark.render
def test_the_latex_compiles(hostile, data, tmp_path):
    greek = clip("`Δ 中 µV` ~ x", data.rename(columns={"y1": "Δ 中 µV"}), "id")
    body = "\n".join(
        table.to_latex() for table in (hostile.summary(), hostile.anova(), greek.summary())
    )
    start = r"\documentclass{article}\usepackage[T1]{fontenc}\usepackage{lmodern}\begin{document}"
    (tmp_path / "page.tex").write_text(start + body + r"\end{document}")
    subprocess.run(
        ["pdflatex", "-halt-on-error", "page.tex"], cwd=tmp_path, check=True, capture_output=True
    )
    shown = subprocess.run(
        ["pdftotext", "page.pdf", "-"], cwd=tmp_path, capture_output=True, text=True
    ).stdout
    for name in [*NAMES[:-2], "größe", "[U+4E2D]"]:
        assert name in shown


def test_anova_is_a_data_frame_that_never_prints_stale_numbers(data):
    table = clip("cbind(y1, y2) ~ x + f", data, "id", n_flips=100).anova()
    assert list(table.columns) == ["outcome", "term", "df", *NUMBERS[2:]]
    assert "Pr(>Q)" in repr(table)
    assert type(table.iloc[:1]) is pd.DataFrame
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(table)), table)
    table["p_value"] = 0.4242
    assert "0.4242" in repr(table) and "0.4242" in table.to_html()


@pytest.mark.parametrize("bars", ["(0 | id)", "(x | id)", "(1 | id) + (1 | item)"])
def test_results_pickle(data, bars):
    fit = clip(f"cbind(y1, y2) ~ x + f + {bars}", data, n_flips=100).contrast(pairwise="f")
    loaded = pickle.loads(pickle.dumps(fit))
    assert repr(loaded) == repr(fit)
    assert_same(loaded.anova(), fit.anova(), NUMBERS[2:])
    np.testing.assert_array_equal(loaded.null_distribution("a - b"), fit.null_distribution("a - b"))


def test_generalised_results_and_term_tables_pickle(data):
    fit = clip("I(y1 > 0) ~ f + (1 | id)", data, family="binomial", n_flips=50)
    table = fit.anova()
    assert pickle.loads(pickle.dumps(fit)).anova().equals(table)
    assert pickle.loads(pickle.dumps(table)).equals(table)


def test_the_summary_for_a_paper(data):
    fit = clip("y3 ~ x + f + (1 | id)", data)
    assert "T is a score statistic" in text_of(fit)
    assert "<=" not in text_of(fit)  # every flip was used, so its p-values are exact
    lower, upper = fit.confint(0.9)[["lower", "upper"]].iloc[1]
    row = next(line for line in str(fit.summary(intervals=0.9)).splitlines() if line[:2] == "x ")
    assert [float(cell) for cell in row.split()[3:5]] == pytest.approx([lower, upper], abs=1e-3)
    assert "95% lower" in fit.summary(intervals=True).to_markdown()
    assert "Pr(>Q)" in fit.anova().to_markdown()
