"""The skewed score, when "auto" turns to it, and the warning where it does not."""

import numpy as np
import pytest

from clipformula import ClipWarning, clip

from support import assert_same, random_flips, read, text_of

SYMMETRIC = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "heavy tails": lambda rng, shape: rng.standard_t(3, shape),
    "noisy clusters": lambda rng, shape: rng.normal(size=shape) * rng.lognormal(size=(shape[0], 1)),
    "correlated": lambda rng, shape: rng.normal(size=shape) + 3 * rng.normal(size=(shape[0], 1)),
    "real effects": lambda rng, shape: rng.normal(size=shape) + rng.exponential(size=shape[1]),
}


def run(y, formula="~ 1", small=8, **options):
    data = {"id": range(len(y)), "g": np.arange(len(y)) < small}
    return clip(formula, data, "id", outcomes=y, n_flips=200, **options)


def exponential(seed=0, shape=(20, 300)):
    return np.random.default_rng(seed).exponential(size=shape) - 1


def is_corrected(fit):
    return "skewed score" in text_of(fit)


def dense_skewed(y, x, cluster, flips, weights, mirrored=False):
    """docs/method.md for the last column of x: (flips, outcomes), and whether k_2 was taken."""
    root = np.sqrt(weights / weights.sum())[:, None]
    q, r = np.linalg.qr(root * x)
    q, y, member = q * np.sign(np.diag(r)), root * y, np.eye(flips.shape[1])[cluster].T
    b, at_null = q[:, -1:], y - q[:, :-1] @ (q[:, :-1].T @ y)

    def refit(signs):
        flipped = signs[cluster, None] * at_null
        residual = flipped - q @ (q.T @ flipped)
        return (b * flipped).sum(axis=0), member @ (b * residual), member @ (root * residual)

    _, e, u = refit(flips[0])
    e, u = e / np.linalg.norm(e, axis=0), u / np.linalg.norm(u, axis=0)
    own = (e**3).sum(axis=0)
    first = (e**3 * (np.sign(own) if mirrored else 1)).mean(axis=1)
    direction = np.sign(own) * (abs(own) > 0.3 * first.sum()) if mirrored else 1
    first *= 1 + 3.5 * abs(first.sum())
    second = 0.3 * (e**2 * u).sum(axis=0).mean() * (member @ (b**3 / root))[:, 0]
    by_rows = abs(second.sum()) > abs(first.sum())
    t = np.array([total / np.linalg.norm(errors, axis=0) for total, errors, _ in map(refit, flips)])
    a = -2 / 3 * (flips @ (second if by_rows else first))[:, None] * t
    t *= np.where(a * direction >= 0, np.log1p(abs(a)) / abs(a), 1)
    return t / np.sqrt(1 + np.square(member @ b**2).sum() * t**2), by_rows


@pytest.mark.parametrize("kind", ["cubes", "rows", "mirrored"])
def test_the_statistic_is_the_documented_one(kind):
    rng, cluster, flips = np.random.default_rng(1), np.arange(240) // 10, random_flips(24)
    data = {"id": cluster, "z": rng.normal(size=240), "w": rng.uniform(1, 2, 240)}
    data["x"] = 1.0 * (np.arange(240) % 10 == 0)
    y = rng.exponential(size=(240, 150)) ** 2
    if kind == "rows":  # the huge values all fall in the large cell
        y[data["x"] == 1] = rng.normal(2, 4, (24, 150))
    else:
        y = y / 20 + data["x"][:, None] * y * np.resize([1, -1 if kind == "mirrored" else 1], 150)
    fit = clip("~ z + x", data, "id", outcomes=y, flips=flips, weights="w", score="skewed")
    x = np.c_[np.ones(240), data["z"], data["x"]]
    expected, by_rows = dense_skewed(y, x, cluster, flips, data["w"], kind == "mirrored")
    assert by_rows == (kind == "rows")
    np.testing.assert_allclose(fit.null_distribution("x"), expected, 1e-7, 1e-9)
    values = abs(expected)
    assert np.allclose(fit.to_array("x", "p_value"), (values >= values[0] - 1e-9).mean(axis=0))
    table = fit.anova().query("term == 'x'")
    np.testing.assert_allclose(table["statistic"], expected[0] ** 2, 1e-7)


@pytest.mark.parametrize("every", [301, 2, 5])
def test_max_t_keeps_its_level_whichever_way_the_outcomes_lean(every):
    signs = np.where(np.arange(1, 301) % every, 1, -1)
    found = np.array(
        [
            [run(exponential(seed) * signs, score=score).to_array().min() for seed in range(30)]
            for score in ("auto", "sandwich")
        ]
    )
    corrected, plain = (found <= 0.05).sum(axis=1)
    assert corrected <= 4 and plain >= 15


def test_auto_says_so_and_a_named_score_warns():
    fit = run(exponential())
    assert "The score is skewed, since" in text_of(fit)
    assert "are skewed" not in text_of(fit)
    assert_same(fit, run(exponential(), score="skewed"))
    with pytest.warns(ClipWarning, match='skewed.*score="skewed"'):
        run(exponential(), score="standardized")
    assert not is_corrected(run(exponential()[:, 0]))


def test_only_the_threatened_tail_is_corrected():
    assert is_corrected(run(exponential(), alternative="less"))
    assert not is_corrected(run(exponential(), alternative="greater"))


def test_skewness_cancels_between_equal_groups_only():
    y = exponential(shape=(32, 300))
    assert is_corrected(run(y, "~ g", test="g"))
    assert not is_corrected(run(y, "~ g", small=16, test="g"))


def test_slight_skewness_in_many_clusters_is_left_alone():
    assert not is_corrected(run(np.random.default_rng(0).gamma(8, size=(400, 30)) - 8))


def test_intervals_invert_the_corrected_test():
    y = exponential(shape=(24, 40))
    limits = run(y, score="skewed").confint(0.9)
    for side, sign in (("lower", -1), ("upper", 1)):
        inside, outside = (
            run(y, score="skewed", null=[limits[side] + sign * step]).tidy()["p_value"]
            for step in (-1e-5, 1e-5)
        )
        assert (inside > 0.1).all() and (outside <= 0.1).all()


@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative.binomial"])
@pytest.mark.parametrize("bars", ["(0 | id)", "(1 | id)", "(0 | id) + (0 | item)"])
def test_every_reader_of_the_flips_gets_the_correction(family, bars):
    rng, (subject, item) = np.random.default_rng(2), np.divmod(np.arange(300), 15)
    data = {"id": subject, "item": item, "x": 1.0 * (rng.permutation(300) < 40)}
    options = {"outcomes": rng.negative_binomial(0.3, 0.2, (300, 60)), "family": family}
    fit, plain = (
        clip(f"~ x + {bars}", data, test="x", n_flips=100, score=score, **options)
        for score in ("auto", "sandwich")
    )
    low = plain.to_array("x", "statistic").argmin()
    assert plain.to_array("x", "statistic")[low] < fit.to_array("x", "statistic")[low] < 0
    upper = [each.confint(outcomes=f"Y[{low}]")["upper"].iloc[0] for each in (plain, fit)]
    assert upper[0] < upper[1]
    assert (
        fit.cluster_test(threshold=1)["mass"].min() > plain.cluster_test(threshold=1)["mass"].min()
    )
    assert fit.adjust("tfce").to_array()[low] >= plain.adjust("tfce").to_array()[low]


@pytest.mark.parametrize("score", ["auto", "skewed"])
def test_terms_of_several_columns_warn(score):
    rng = np.random.default_rng(0)
    data = {"id": np.arange(300) // 15, "f": np.resize(np.repeat(list("abc"), [2, 3, 10]), 300)}
    options = {"n_flips": 100, "score": score, "test": "f"}
    fit = clip("~ f", data, "id", outcomes=rng.negative_binomial(0.3, 0.2, (300, 100)), **options)
    with pytest.warns(ClipWarning, match="to f are skewed.*pairs"):
        assert "skewed score" not in " ".join(str(fit.anova()).split())
    symmetric = clip("~ f", data, "id", outcomes=rng.normal(size=(300, 100)), **options)
    assert not symmetric.anova().attrs["notes"]


@pytest.mark.parametrize("kind", SYMMETRIC)
def test_symmetric_outcomes_keep_their_score(kind):
    rng = np.random.default_rng(0)
    for shape in [(12, 300), (20, 10), (40, 300)] * 3:
        assert "skewed" not in text_of(run(SYMMETRIC[kind](rng, shape)))


def test_symmetric_binary_outcomes_in_unequal_groups_keep_their_score():
    for seed in range(12):
        y = np.random.default_rng(seed).integers(0, 2, (40, 300))
        assert not is_corrected(run(y, "~ g", small=10, test="g"))


def test_two_events_are_never_significant():
    y = exponential(shape=(24, 100))
    y[:, :20] = 0
    y[np.arange(20), np.arange(20)] = y[23, :20] = 1
    fit = run(y)
    assert is_corrected(fit) and fit.to_array(column="p_value")[:20].min() > 0.1


def test_rare_events_in_equal_cells_keep_their_score():
    data = {"id": np.arange(96) // 4, "x": np.arange(96) % 2}
    for seed in range(15):
        y = np.random.default_rng(seed).poisson(0.05, (96, 500))
        assert not is_corrected(clip("~ x", data, "id", outcomes=y, test="x", n_flips=20))


def test_the_real_contrasts_keep_their_score():
    wide = read("../data/erpcore_n170_waveforms.csv.gz")
    wide = wide.sort_values(["subject", "stimulus", "form", "time_ms"])
    y = wide.iloc[:, 4:].to_numpy().reshape(160, -1)
    fit = clip("~ stimulus * form", wide.iloc[::256], "subject", outcomes=y, contrasts="sum")
    assert "skewed" not in text_of(fit)


def test_a_random_label_on_real_counts():
    table = read("../data/dietswap.csv.gz")
    y, rng, rejected = table.iloc[:, 8:], np.random.default_rng(0), 0
    for _ in range(40):
        data = {"id": table["subject"], "x": rng.random(len(y)) < 0.2, "n": y.sum(axis=1)}
        options = {"outcomes": y.to_numpy(), "family": "poisson", "test": "x", "n_flips": 100}
        fit = clip("~ x + offset(log(n))", data, "id", **options)
        assert is_corrected(fit)
        rejected += np.nanmin(fit.to_array()) <= 0.05
    assert rejected <= 4
