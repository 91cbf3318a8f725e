"""Hold one analysis against R's labels, estimates and errors, and against the dense tests."""

import datetime
import re
from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests
from threadpoolctl import threadpool_limits

from clipformula import ClipError, clip

import dense
from .analyses import BARS, OUTCOMES
from .oracle import has_answer
from support import random_flips, share_reaching

N_FLIPS, LEVEL = 60, 0.8


class Unjudged(Exception):
    """R or the dense reference has no answer to hold ours against."""


@threadpool_limits.wrap(1)  # on matrices this small, threads only wait for each other
def compare(analysis, from_r):
    """Raise AssertionError, with both programs, unless they agree; say what was compared."""
    if not has_answer(from_r):
        return "R refuses"
    try:
        # The criterion can have several minima, so the reference may need another start.
        for thorough in (False, True):
            try:
                return Comparison(analysis, from_r, thorough).run()
            except AssertionError as error:
                failure = error
                if not BARS[analysis.bars]:
                    break
    except (Unjudged, dense.NoFit) as reason:
        return str(reason) or "the reference has no fit"
    except ClipError as error:
        failure = error
    raise AssertionError(f"{failure}\n\n{programs(analysis)}") from failure


def programs(analysis):
    return f"""# Python, with tests/ on the path
from against_r.compare import *; from against_r.analyses import draw
a = draw({analysis.seed}); d, flips = a.data, flips_for(a); d.to_csv("d.csv", index=False)
m = {analysis.python_fit}
{analysis.python}  # then: {analysis.last or "tidy"}
# R, with the definitions in tests/against_r/answers.R
d <- read.csv("d.csv", na.strings = ""); {analysis.prepare}
m <- {analysis.r_fit}; robust_vcov <- robust(m, d); used <- d[rownames(model.frame(plain(m))), ]
{analysis.r}"""


def flips_for(analysis):
    both = "item" in analysis.bars and "cluster" not in analysis.options
    flips = {}
    for seed, name in enumerate(["id", "item"][: 1 + both]):
        labels = np.unique(analysis.data[name])
        flips[name] = pd.DataFrame(random_flips(len(labels), N_FLIPS, seed), columns=labels)
    return flips


def numbers(values):
    return np.array(values, dtype=float)


def close(ours, theirs, tolerance, what):
    ours, theirs = np.broadcast_arrays(numbers(ours), numbers(theirs))
    same = (
        (ours == theirs)
        | (np.abs(ours - theirs) <= tolerance)
        | (np.isnan(ours) & np.isnan(theirs))
    )
    assert same.all(), f"{what}: ours {ours[~same][:4]}, but expected {theirs[~same][:4]}"


def step_down(values):
    """Westfall and Young's adjustment of (flips, tests)."""
    order = np.argsort(values[0])
    reached = np.maximum.accumulate(values[:, order], axis=1) >= values[0, order] - 1e-9
    return np.maximum.accumulate(reached.mean(axis=0)[::-1])[::-1][np.argsort(order)]


class Comparison:
    def __init__(self, analysis, from_r, thorough):
        self.analysis, self.fit, self.answer, self.thorough = (
            analysis,
            from_r["fit"],
            from_r["answer"],
            thorough,
        )
        self.scope = {
            "clip": clip,
            "d": analysis.data,
            "flips": flips_for(analysis),
            "datetime": datetime,
        }
        self.m = self.scope["m"] = eval(analysis.python_fit, self.scope)
        rows, fit = (
            analysis.data.iloc[np.array(self.fit["rows"]) - 1].assign(**{"1": 1.0}),
            self.fit,
        )
        bars = [
            (rows.groupby(group.split()).ngroup().to_numpy(), rows[columns.split()].to_numpy())
            for group, columns in BARS[analysis.bars]
        ]
        self.flips = [
            own[np.unique(rows[name])].to_numpy() for name, own in self.scope["flips"].items()
        ]
        model = dense.Model(
            numbers(fit["y"]),
            numbers(fit["x"]),
            [rows[name].to_numpy() for name in self.scope["flips"]],
            bars,
            numbers(fit["weights"] or 1),
            numbers(fit["offset"] or 0),
            *OUTCOMES[analysis.outcome][:2],
            analysis.reml,
        )
        self.rows = rows
        self.models = [
            model,
            *(replace(model, y=rows[own].to_numpy()) for own in filter(None, [analysis.second])),
        ]
        self.full = [dense.fit(own, thorough=thorough) for own in self.models]
        self.tolerance = 3e-3 if bars else 1e-5
        self.alternative = analysis.options.get("alternative", "two-sided")
        self.same_optimum = analysis.has_twin
        if fit["criterion"]:
            excess = (
                fit["criterion"][0] - self.m.working_model(self.m.outcomes["outcome"][0]).criterion
            )
            assert excess > -1e-4, f"R's criterion is lower by {-excess}"
            self.same_optimum = excess < 1e-5

    def run(self):
        analysis = self.analysis
        assert self.m.n_obs == len(self.rows), "the rows differ"
        result = eval(analysis.python, self.scope)
        if analysis.kind == "coefficients":
            self.check_coefficients()
        elif analysis.kind == "predictions":
            self.check_predictions(pd.DataFrame(result).iloc[:, 0])
        elif analysis.kind == "terms":
            self.check_terms(result)
        else:
            self.check_grid(result)
        return (
            analysis.kind
            + " agree"
            + ", but R's optimum is poorer" * (analysis.has_twin > self.same_optimum)
        )

    def test(self, found, rows):
        return dense.Test(found, rows, self.flips, self.analysis.options["score"])

    def under_null(self, model, rows, null):
        return self.test(dense.fit(model, rows, null, self.thorough), rows)

    def oriented(self, values):
        return {"two-sided": np.abs(values), "greater": values, "less": -values}[self.alternative]

    def check_coefficients(self):
        names, fit = self.fit["names"], self.fit
        ours = list(dict.fromkeys(self.m.tidy()["term"]))
        assert [re.sub(r'cut\(.*"\)\)', "bin", name) for name in ours] == names
        errors = np.sqrt(np.diag(fit["vcov"])) if fit["vcov"] else None
        self.check_estimates(self.m, numbers(fit["estimate"]), errors)
        self.check_functions(self.m, np.eye(len(names)), np.zeros(len(names)))

    def check_predictions(self, ours):
        if self.same_optimum:
            close(ours, self.answer["values"], self.tolerance * np.abs(ours).max(), "predictions")

    def check_estimates(self, result, estimate, errors):
        table = result.tidy().iloc[: len(estimate)]
        if self.same_optimum:
            room = self.tolerance * table["std_error"].to_numpy() + 1e-7 * np.abs(estimate) + 1e-10
            close(table["estimate"], estimate, room, "estimates")
            if errors is not None and len(self.flips) == 1:
                close(table["std_error"], errors, 3 * room, "standard errors")

    def check_grid(self, result):
        answer, analysis = self.answer, self.analysis
        self.check_labels(result)
        estimate = numbers(answer["estimate"])
        self.check_estimates(
            result, estimate, numbers(answer["std_error"]) if self.fit["vcov"] else None
        )
        rows = np.where(np.isnan(estimate)[:, None], np.nan, numbers(answer["rows"]))
        on_link = (
            eval(analysis.python.replace(', type="response"', ""), self.scope)
            if analysis.on_response
            else result
        )
        self.check_functions(on_link, rows, numbers(answer["offsets"]))
        if on_link is not result:
            self.check_response(result, on_link)

    def check_labels(self, result):
        labels, by = self.answer["labels"], self.answer["by"] or []
        labels = {name: own for name, own in labels.items() if name != "1"}
        table = result.tidy().iloc[: len(self.answer["estimate"]), 7:]
        assert [re.sub(r"^cut\(.*\)", "bin", name) for name in table] == list(labels), (
            "the variables differ"
        )
        printed = str(result.summary(None, intervals=0.01))
        for (name, theirs), ours in zip(labels.items(), table.to_numpy().T, strict=True):
            if name in self.analysis.data:
                assert list(ours) == theirs, f"the labels of {name} differ: {ours}, {theirs}"
            elif name not in by:
                lines = printed.splitlines()
                start = next(place for place, line in enumerate(lines) if "Std. Error" in line) + 1
                lines = lines[start :: len(self.models)]
                assert all(map(str.__contains__, lines, theirs)), f"{theirs} are not in {printed}"

    def check_response(self, result, on_link):
        """The tests are the link scale's, and the limits go the way that the estimates go."""
        ours, linked = (own.tidy().merge(own.confint(LEVEL)) for own in (result, on_link))
        close(ours["p_adjusted"], linked["p_adjusted"], 0, "p-values on the response scale")
        _, link, back = OUTCOMES[self.analysis.outcome]
        if self.analysis.outcome == "scale(y)":
            back = np.poly1d(np.polyfit(self.fit["y"], self.rows["y"], 1))
        curves = [back or dense.LINKS[link][0], np.exp, lambda v: 10**v, lambda v: v]
        with np.errstate(all="ignore"):
            curve = next(
                f
                for f in curves
                if np.allclose(f(linked["estimate"]), ours["estimate"], equal_nan=True)
            )
            ends = linked[["lower", "upper"]].to_numpy()
            ends = np.maximum(ends, 0) if curve is np.reciprocal else ends
            expected = np.sort(curve(np.clip(ends, -1e300, 1e300)), axis=1)
        limits = np.clip(ours[["lower", "upper"]], -1e100, 1e100)
        np.testing.assert_allclose(limits, np.clip(expected, -1e100, 1e100), 1e-6, 1e-12)

    def check_functions(self, result, rows, offsets):
        """Check each term's estimate, error, test and interval; then the chain's last verb."""
        table, last = result.tidy(), self.analysis.last
        names, kind = list(table["term"][: len(rows)]), self.analysis.kind
        sizes = np.abs(np.nan_to_num(rows)) @ np.abs(self.models[0].x).max(axis=0) ** -1.0
        testable = np.flatnonzero(sizes > 1e-9)
        shape = len(self.models), len(rows)
        estimate, error, p_value = (
            table[name].to_numpy().reshape(shape) for name in ("estimate", "std_error", "p_value")
        )
        assert np.isnan(np.delete(p_value, testable, axis=1)).all(), (
            "what cannot be tested has a p-value"
        )
        held, flipped = {}, {}
        for outcome, (model, full) in enumerate(zip(self.models, self.full, strict=True)):
            covariance = np.nan_to_num(rows) @ full.sandwich() @ np.nan_to_num(rows).T
            for term in testable:
                row, at = rows[[term]], (outcome, term)
                held[at] = self.test(full, row)
                expected = np.sqrt(
                    held[at].variance[0, 0] if len(self.flips) > 1 else covariance[term, term]
                )
                if expected < 1e-7 * np.linalg.norm(held[at].to_units):
                    raise Unjudged("one cluster decides a term")
                close(
                    estimate[at],
                    held[at].estimate + offsets[term],
                    self.tolerance * expected,
                    "dense estimates",
                )
                close(error[at], expected, self.tolerance * expected, "dense errors")
                try:
                    test = self.under_null(model, row, -offsets[term])
                except dense.NoFit:
                    test = None
                flipped[at] = result.null_distribution(names[term])[:, outcome]
                if test is not None and not (kind == "means" and np.isnan(p_value[at])):
                    close(
                        flipped[at],
                        test.values(-offsets[term]),
                        self.tolerance,
                        f"flips of {names[term]}",
                    )
                    assert p_value[at] == share_reaching(self.oriented(flipped[at]))
                if model.is_linear and (kind == "means" or model.has_unflipped_bar):
                    held[at] = self.under_null(model, row, held[at].estimate)
                elif model.is_linear:
                    held[at] = test
                elif last == "simultaneous":
                    held[at] = self.under_null(model, row, held[at].estimate)
            if last == "vcov" and len(self.flips) == 1:
                ours = result.vcov(table["outcome"].iloc[outcome * len(rows)])
                assert list(ours) == names
                own = np.ix_(testable, testable)
                room = 2 * self.tolerance * np.outer(error[outcome], error[outcome])[own]
                close(ours.to_numpy()[own], covariance[own], room, "vcov")
        families = (
            [list(held)]
            if kind != "coefficients"
            else [[at for at in held if at[1] == k] for k in testable]
        )
        adjusted = result.adjust(last.split()[1]) if last.startswith("adjust") else result
        limits = result.confint(LEVEL, last == "simultaneous")[["lower", "upper"]].to_numpy()
        for family in families:
            ran = [at for at in family if not np.isnan(p_value[at])]
            if ran and last[7:] in ("holm", "bonferroni"):
                expected = multipletests([p_value[at] for at in ran], method=last[7:])[1]
            else:
                expected = (
                    step_down(self.oriented(np.array([flipped[at] for at in ran]).T)) if ran else []
                )
            ours = adjusted.tidy()["p_adjusted"].to_numpy().reshape(shape)
            close([ours[at] for at in ran], expected, 1e-12, "adjusted p-values")
            rivals = {
                at: self.oriented(held[at].values(held[at].estimate))
                for at in family
                if last == "simultaneous"
            }
            for at in family:
                others = [own for other, own in rivals.items() if other != at]
                ends = limits.reshape(*shape, 2)[at] - offsets[at[1]]
                self.check_limits(
                    self.models[at[0]], rows[[at[1]]], held[at], ends, error[at], others
                )
        if last == "anova":
            self.check_together(result, rows, offsets, testable)

    def check_limits(self, model, row, held, ends, error, others):
        def accepts(null, slack=self.tolerance / 30):
            test = held if model.is_linear else self.under_null(model, row, null)
            values = self.oriented(test.values(null))
            return (
                np.mean(np.max([values, *others], axis=0) >= values[0] - slack) > 1 - LEVEL + 1e-9
            )

        assert not np.isnan(ends).any(), "a limit is NaN"
        for sign, end in zip((-1, 1), ends, strict=True):
            if self.alternative == ("greater" if sign > 0 else "less"):
                assert end == sign * np.inf
            elif np.isinf(end):
                assert accepts(held.estimate + sign * error * (100 if model.is_linear else 2.2)), (
                    "an infinite limit"
                )
            else:
                step = (
                    sign * 3 * self.tolerance * (error + abs(end - held.estimate[0]))
                    + sign * 1e-4 * error
                )
                assert accepts(end - step) and not accepts(end + step, 1e-12), (
                    f"the limit {end} is not the test's"
                )

    def check_together(self, result, rows, offsets, testable):
        labels = self.answer["labels"]
        groups = pd.Series(
            list(
                zip(
                    *(labels[name] for name in self.answer["by"] or []),
                    range(len(rows)),
                    strict=False,
                )
            )
        )
        hypotheses = []
        for key in dict.fromkeys(own[:-1] for own in groups):
            chosen = []
            for term in (own for own in testable if groups[own][:-1] == key):
                scaled = rows[[*chosen, term]] / np.abs(self.models[0].x).max(axis=0)
                scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
                chosen += [term] * int(np.linalg.matrix_rank(scaled, 1e-8) > len(chosen))
            hypotheses.append((rows[chosen], -offsets[chosen]))
        self.check_joint(result.anova(), hypotheses, by_term=False)

    def check_terms(self, table):
        hypotheses = [(numbers(rows), 0.0) for rows in self.answer["hypotheses"]]
        table = table[table["df"] > 0]
        if self.answer["names"]:
            ours = [re.sub(r'cut\(.*"\)\)', "bin", name) for name in dict.fromkeys(table["term"])]
            assert ours == self.answer["names"], f"the terms differ: {ours}"
        if self.same_optimum or "type=2" not in self.analysis.python:
            self.check_joint(table, hypotheses, by_term=True)

    def check_joint(self, table, hypotheses, *, by_term):
        """Q depends on the rows through their span alone, so equal Q shows equal spans."""
        assert len(table) == len(self.models) * len(hypotheses)
        found = {}
        for place, ours in enumerate(table.itertuples()):
            outcome, term = divmod(place, len(hypotheses))
            rows, null = hypotheses[term]
            assert ours.df == len(rows), f"{ours.term} has {ours.df} df, not {len(rows)}"
            if not 0 < len(rows) < sum(own.shape[1] for own in self.flips):
                assert np.isnan(ours.p_value)
                continue
            if self.analysis.kind == "means" and np.isnan(ours.p_value):
                raise Unjudged("means of 0 have no fit")
            values = self.under_null(self.models[outcome], rows, null).values(null) ** (
                2 if len(rows) == 1 else 1
            )
            close(
                ours.statistic,
                values[0],
                3 * self.tolerance * max(values[0], 1),
                f"Q of {ours.term}",
            )
            found.setdefault(term if by_term else 0, []).append((ours, values))
        for family in found.values():
            values = np.column_stack([own for _, own in family])
            room = (
                3 * self.tolerance * np.maximum(values[:1], 1) * (np.arange(N_FLIPS) > 0)[:, None]
            )
            for name, p in (("p_value", share_reaching), ("p_adjusted", step_down)):
                ours = np.array([getattr(own, name) for own, _ in family])
                low, high = p(values - room), p(values + room)
                assert ((low <= ours) & (ours <= high)).all(), (
                    f"{name} is {ours}, not {low} to {high}"
                )
