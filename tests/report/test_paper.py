"""What goes in a paper: report(), Word files, units, and notes where they belong."""

import pickle
import re

import docx
import mne
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import clipformula
from clipformula import ClipError, clip, flip2sss, load_dataset, simulate_data
from clipformula.report.references import REFERENCES
from clipformula.report.sentences import apa_p


def words(thing):
    return " ".join(str(thing).split())


def quoted(report, label):
    """Read back a sentence's estimate, limits and p-value."""
    number = r"(-?[\d.]+)"
    found = re.search(
        rf"{re.escape(label)} = {number}.*?\[{number}, {number}\].*?p [=<] (\.\d+)", words(report)
    )
    return list(map(float, found.groups()))


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def epochs():
    rng, names = np.random.default_rng(0), ["Fz", "Cz", "Pz", "C3", "C4", "Oz"]
    trials = pd.DataFrame(
        {"id": np.arange(96) // 8, "a": rng.normal(size=96), "b": rng.normal(size=96)}
    )
    y = rng.normal(size=(96, 6, 12))
    y[:, :3, 4:8] += 2 * trials["a"].to_numpy()[:, None, None]
    return mne.EpochsArray(
        1e-6 * y, mne.create_info(names, 100, "eeg"), metadata=trials, verbose="error"
    )


def test_the_methods_are_true_of_the_fit():
    d = simulate_data(14, 12, 2, n_items=12, item_sd=(1, 0), seed=0)
    d["z"] = d["z"].mask(d.index < 3)
    formula = "cbind(y1, y2) ~ x + z + (1 | id) + (1 | item)"
    both = words(clip(formula, d, n_flips=300, seed=7, working="pooled").adjust("holm").report())
    for part in (
        "to 165 rows, for each of 2 outcomes",
        "168 rows, 3 were dropped",
        "the 14 levels of id and the 12 levels of item (300 flips; seed 7)",
        "by Holm (Holm, 1979)",
        f"clipformula {clipformula.__version__}",
        "two crossed factors; the pooled working covariance; the sandwich score",
        REFERENCES["Cameron et al., 2008"],
    ):
        assert part in both
    one = words(clip(formula, d, "id", score="standardized", alternative="less").report())
    assert "only for these levels of item" in one and "one-sided (less)" in one
    assert "crossed factors" not in one and "Cameron" not in one and "Westfall, P. H." in one
    assert "Andreella, A., Goeman" in words(flip2sss("y1 ~ x", d, "id").report())


def test_sentences_have_the_fits_numbers(data):
    fit = clip("I(y1 > 0) ~ x + f + (1 | id)", data, family="binomial", n_flips=500)
    pairs = fit.emmeans("f", type="response").pairs()
    for result, label, as_ratio in (fit, "x: OR", True), (pairs, "a / b: OR", False):
        table = result.tidy(exponentiate=as_ratio).merge(result.confint(0.9, exponentiate=as_ratio))
        row = table[["estimate", "lower", "upper", "p_adjusted"]].iloc[int(as_ratio)]
        assert quoted(result.report(0.9), label) == pytest.approx(list(row), abs=0.0051)
    means, terms = words(fit.emmeans("f").report()), fit.anova()
    assert "on the logit scale (Searle" in means and "p =" not in means
    assert f"f: Q(2) = {terms['statistic'][1]:.2f}" in words(
        pickle.loads(pickle.dumps(terms)).report()
    )
    assert "<i>p</i>" in fit.report().to_html() and r"\textit{OR}" in fit.report().to_latex()
    assert list(map(apa_p, [0.0002, 0.001, 0.0502, 1])) == [
        "p < .001",
        "p = .001",
        "p = .0502",
        "p = 1.000",
    ]


def test_cautions_are_in_the_report(data):
    few = clip("y1 ~ x + (1 | id)", data[data["id"].isin(data["id"].unique()[:4])])
    assert "Cautions. With 4 clusters" in words(few.report()) and "Cautions" in words(
        few.anova().report()
    )
    sleep = clip("Reaction ~ Days + (Days | Subject)", load_dataset("sleepstudy"))
    assert "Cautions" not in words(sleep.report())
    assert "chi-square(2) = 42.14, p < .001" in words(
        sleep.anova(". ~ Days + (1 | Subject)").report()
    )
    assert len(str(sleep).split("\n\n")[-1].splitlines()) == 2


def test_a_note_appears_once_beside_its_own_terms():
    d = simulate_data(30, 6, 8, seed=0).assign(
        g=lambda d: np.clip(pd.factorize(d["id"])[0] // 3, 0, 2)
    )
    fit = clip("cbind(y1..y8) ~ x + factor(g) + (1 | id)", d, n_flips=200)
    for result, count in (
        (fit, 1),
        (fit.anova(), 1),
        (fit.emtrends("1", "x"), 0),
        (fit.cluster_test("x"), 0),
    ):
        assert words(result).count("Carried by very few") == count


def test_word_files_hold_real_tables_and_the_users_text(data, tmp_path):
    data = data.assign(f=data["f"].map({"a": "a", "b": "<w:p>&", "c": "c\x07"}))
    fit, path = clip("y1 ~ f + (1 | id)", data, n_flips=200), tmp_path / "out.docx"
    fit.summary(intervals=True).to_docx(path)
    document = docx.Document(path)
    cells = [[cell.text for cell in row.cells] for row in document.tables[1].rows]
    assert [row[0] for row in cells[1:]] == [name.strip("\x07") for name in fit.tidy()["term"]]
    assert [float(row[1]) for row in cells[1:]] == pytest.approx(
        list(fit.tidy()["estimate"]), abs=1e-3
    )
    assert "Fixed effects" in [
        each.text for each in document.paragraphs if each.style.name == "Caption"
    ]
    for report, n_tables in (fit.anova(), 1), (fit.report(), 0), (fit.mixed_model().summary(), 4):
        report.to_docx(path)
        assert len(docx.Document(path).tables) == n_tables
    with pytest.raises(ClipError, match="cannot be written"):
        fit.summary().to_docx(tmp_path / "none" / "out.docx")


def test_volts_are_shown_as_microvolts_and_all_terms_share_a_cluster_table(epochs):
    fit = clip("~ a + b + (1 | id)", outcomes=epochs, n_flips=200)
    estimates = fit.to_array("a", "estimate")
    assert 1e-6 < estimates.max() < 3e-6 and 1 < quoted(fit.report(), "b")[0] < 3
    assert re.search(r"\d\.\d+ µV", str(fit)) and "µV" in str(fit.summary(None, intervals=True))
    curve = fit.plot("curve", "a", outcome="Cz")
    assert curve.get_ylabel() == "Estimate (µV)"
    assert np.allclose(curve.lines[0].get_ydata(), 1e6 * estimates[1])
    clusters = fit.cluster_test()
    for term in "ab":
        alone = pd.DataFrame(fit.cluster_test(term))
        assert clusters[clusters["term"] == term]["mass"].tolist() == alone["mass"].tolist()
    assert "For a, 1 of" in words(clusters.report()) and "Maris, E." in words(clusters.report())
    mesh, veil, _ = fit.plot("map", "b", clusters=clusters).collections
    assert (
        np.allclose(mesh.get_array(), fit.to_array("b", "statistic"))
        and not veil.get_array().mask.any()
    )


def test_figures_name_outcomes_and_promise_only_what_they_draw(data):
    d = simulate_data(20, 6, 80, beta=np.arange(80) == 50, random_sd=(1, 0, 0), seed=0)
    fit = clip("cbind(y1..y80) ~ x + (0 | id)", d, n_flips=200)
    strongest = fit.tidy().query("term == 'x'").set_index("outcome")["statistic"].abs().idxmax()
    assert (
        fit.plot().get_yticklabels()[0].get_text()
        == fit.plot("volcano").texts[0].get_text()
        == strongest
    )
    data = data.assign(g=np.where(data["x"] > 0, "_pre", "post"))
    few = clip("y1 ~ f + g + (0 | id)", data[data["id"].isin(data["id"].unique()[:4])])
    effects = few.plot("effects")
    assert "interval" not in few.plot().get_xlabel() + effects.get_title("left")
    assert [text.get_text() for text in effects.get_legend().get_texts()] == ["_pre", "post"]
