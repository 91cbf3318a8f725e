"""Draw whole analyses from a seed, each written in Python and in R.

Only generators whose streams never change are used, so that recorded answers stay valid.
"""

import datetime
import random
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import expit

LEVELS = {
    "g": ["u", "v"],
    "o": ["lo", "mid", "hi"],
    "flag": [False, True],
    "k": [8, 10, 14],
    "two": [1, 3],
    "kind": ["p", "q", "r", "s"],
    "bin": ["a", "b", "c"],
}
CUT = 'cut(e, c(0, 1.3, 1.7, 3), labels = c("a", "b", "c"))'  # R is given the column `bin`
FACTORS = {"f": "f", "g": "g", "o": "o", "flag": "flag", "factor(k)": "k", "two": "two", CUT: "bin"}
NUMBERS = {
    **dict.fromkeys(["x", "x", "scale(x)", "poly(x, 2, raw = TRUE)", "(x + I(x^2))"], "x"),
    **dict.fromkeys(["z", "log(z)", "ns(z, 2)", "poly(z, 2)"], "z"),
    "day": "day",
}
SHAPES = ["A * B", "A + B + N", "A * N", "A * B + N", "A * N + B", "A + N", "0 + A + N", "A / N"]
SHAPES += ["A * B", "A * B * N", "g / kind + N", "interaction(f, g) + N"]
# Each outcome's family, link, and the way back from any transformation.
OUTCOMES = {
    "y": ("gaussian", "identity", None),
    "log(pos)": ("gaussian", "identity", np.exp),
    "log10(pos)": ("gaussian", "identity", lambda v: 10**v),
    "log(pos + 1)": ("gaussian", "identity", np.expm1),
    "2 * sqrt(pos)": ("gaussian", "identity", lambda v: np.maximum(v / 2, 0) ** 2),
    "asin(sqrt(share))": ("gaussian", "identity", lambda v: np.sin(np.clip(v, 0, np.pi / 2)) ** 2),
    "scale(y)": ("gaussian", "identity", None),
    "hit": ("binomial", "logit", None),
    "answer": ("binomial", "probit", None),
    "cbind(s, n - s)": ("binomial", "logit", None),
    "count": ("poisson", "log", None),
    "many": ("negative.binomial(2)", "log", None),
    "pos": ("Gamma", "log", None),
    "time": ("Gamma", "inverse", None),
}
# Each random part's terms: the grouping columns, and the columns of effects.
BARS = {
    "(0 | id)": [],
    "(1 | id)": [("id", "1")],
    "(z | id)": [("id", "1 z")],
    "(z || id)": [("id", "1"), ("id", "z")],
    "(1 | id/room)": [("id", "1"), ("id room", "1")],
    "(1 | id) + (1 | item)": [("id", "1"), ("item", "1")],
}
LME_RANDOM = {
    "(1 | id)": "~ 1 | id",
    "(z || id)": "list(id = pdDiag(~ z))",
    "(1 | id/room)": "~ 1 | id/room",
}
FAMILIES = ["pairwise", "revpairwise", "consec", "trt.vs.ctrl", "poly", "eff"]
MOST_TERMS = 16


@dataclass
class Analysis:
    """`python` and `r` are each a fit and a chain, which ends in the `last` verb, if any."""

    seed: int
    data: pd.DataFrame
    prepare: str
    outcome: str
    bars: str
    options: dict
    python_fit: str = ""
    r_fit: str = ""
    python: str = "m"
    r: str = "m"
    last: str = ""
    reml: bool = True
    second: str = ""  # another outcome, which R does not fit
    kind: str = "coefficients"
    on_response: bool = False

    @property
    def has_twin(self):
        """Whether R fits the same estimates: it has no marginal model with random effects."""
        return OUTCOMES[self.outcome][0] == "gaussian" or not BARS[self.bars]

    def for_r(self):
        csv = self.data.to_csv(index=False, lineterminator="\n")
        return {"csv": csv, "prepare": self.prepare, "fit": self.r_fit, "chain": self.r}


@dataclass(frozen=True)
class Grid:
    """The variables of a result in the chain, with their numbers of levels."""

    sizes: dict
    by: tuple = ()
    names: list = field(default_factory=list)

    @property
    def compared(self):
        return [name for name in self.sizes if name not in self.by]

    def count(self, names=None):
        return int(np.prod([self.sizes[name] for name in (self.sizes if names is None else names)]))


def draw_data(rng, pick):
    count = rng.randint(9, 13)
    cluster = np.repeat(np.arange(count), rng.randint(6, 13, count))
    n, f = len(cluster), pick([["a", "b", "c"], ["t-1", "ctl", "t-2"], ["d", "b", "a", "c"]])
    d = pd.DataFrame(
        {"id": cluster + 1, "item": rng.randint(1, 9, n), "room": rng.randint(1, 4, n)}
    )
    d["f"] = rng.choice(f, n, p=rng.dirichlet(np.full(len(f), 15)))
    d["kind"] = np.array(LEVELS["kind"])[2 * (cluster % 2) + rng.randint(0, 2, n)]
    d["g"] = np.array(LEVELS["g"])[cluster % 2]
    if pick([False, False, False, True]):  # an empty cell
        d.loc[(d["g"] == "v") & (d["f"] == f[1]), "f"] = f[0]
    for name in ("o", "flag", "k", "two"):
        d[name] = rng.choice(LEVELS[name], n, p=rng.dirichlet(np.full(len(LEVELS[name]), 12)))
    d["x"], d["z"] = rng.normal(1, 1, n) + 0.3 * (d["f"] == f[0]), rng.uniform(0.5, 3, n)
    d["e"], d["w"] = rng.uniform(1, 2, (2, n)).round(3)
    d["bin"] = pd.cut(d["e"], [0, 1.3, 1.7, 3], labels=LEVELS["bin"]).astype(str)
    d["day"] = [
        datetime.date(2020, 1, 1) + datetime.timedelta(int(k)) for k in rng.randint(0, 40, n)
    ]
    signal = rng.normal(0, 0.6, count)[cluster] + rng.normal(0, 0.3, 9)[d["item"]] + 0.2 * d["x"]
    signal += rng.normal(0, 0.3, count)[cluster] * (d["z"] - 1) + 0.4 * (d["f"] == f[0]) * d["two"]
    signal -= signal.mean()
    d["y"], d["other"] = signal.to_numpy() + rng.normal([[3], [0]], 1, (2, n))
    d["pos"], d["time"] = (
        rng.gamma(6, np.exp(1 + 0.4 * signal) / 6),
        rng.gamma(30, (3 + 0.2 * signal) / 30),
    )
    d["share"], d["n"] = expit(0.5 * (d["y"] - 3)), rng.randint(3, 9, n)
    d["hit"], d["s"] = (
        rng.binomial(1, expit(0.5 * signal)),
        rng.binomial(d["n"], expit(0.7 * signal)),
    )
    d["answer"] = np.where(d["hit"], "yes", "no")
    d["count"], d["many"] = rng.poisson(np.exp(1.2 + 0.4 * signal)), rng.poisson(2 * d["pos"])
    d, prepare = (
        d.round(3),
        "d$day <- as.Date(d$day); d$flag <- as.logical(d$flag); d$answer <- factor(d$answer)",
    )
    d["o"] = pd.Categorical(d["o"], LEVELS["o"], ordered=True)
    prepare += f"; d$o <- ordered(d$o, {in_r(LEVELS['o'])})"
    if pick([False, True]):
        d["f"] = pd.Categorical(d["f"], f)
        prepare += f"; d$f <- factor(d$f, {in_r(f)})"
    else:
        f = sorted(f)
    for name in pick([[], [], ["x"], ["f", "x"], ["y", "pos", "count"]]):
        d[name] = d[name].mask(rng.random_sample(n) < 0.04)
    return d, prepare, f


def in_r(value):
    if isinstance(value, list):
        return f"c({', '.join(map(in_r, value))})"
    if isinstance(value, dict):
        return f"list({', '.join(f'{key} = {in_r(own)}' for key, own in value.items())})"
    if isinstance(value, datetime.date):
        return f'as.Date("{value}")'
    return (
        str(value).upper()
        if isinstance(value, bool)
        else f'"{value}"'
        if isinstance(value, str)
        else str(value)
    )


def draw(seed):
    return _Drawer(seed).analysis


class _Drawer:
    def __init__(self, seed):
        self.random = random.Random(seed)
        pick = self.pick
        data, prepare, f = draw_data(np.random.RandomState(seed), pick)
        self.levels = LEVELS | {"f": f}
        outcome = pick(["y"] * 8 + list(OUTCOMES))
        is_linear = OUTCOMES[outcome][0] == "gaussian"
        bars = pick(list(BARS) + ["(1 | id)"] * 2 if is_linear else ["(0 | id)"] * 5 + ["(1 | id)"])
        self.analysis = Analysis(seed, data, prepare, outcome, bars, {})
        self.draw_formula(is_linear)
        self.draw_call(is_linear)
        pick([self.means] * 9 + [self.slopes] * 5 + [self.terms] * 5 + [self.of_fit] * 3)()

    def pick(self, options):
        return options[int(self.random.random() * len(options))]

    def chance(self, share):
        return self.random.random() < share

    def draw_formula(self, is_linear):
        is_binary = self.analysis.outcome in ("hit", "answer")
        shape = self.pick([own for own in SHAPES if is_linear or own.count("*") < 2 - is_binary])
        # emmeans takes a level of interaction() that no row has for the reference level.
        if (
            "interaction" in shape
            and pd.crosstab(self.analysis.data["f"], self.analysis.data["g"]).min(axis=None) < 4
        ):
            shape = "A * B"
        first = self.pick(["f"] * 4 + list(FACTORS))
        second = self.pick([own for own in ["g", "g", *FACTORS] if own != first])
        number = self.pick(
            list(NUMBERS) if shape.count("*") < 2 and "kind" not in shape else ["x", "log(z)"]
        )
        parts = {"A": first, "B": second, "N": number}
        self.fixed = " ".join(parts.get(word, word) for word in shape.split())
        self.factors = [FACTORS[parts[word]] for word in "AB" if word in shape.split()]
        self.factors = self.factors or (["kind", "g"] if "kind" in shape else ["f", "g"])
        self.number = NUMBERS[number] if "N" in shape.split() else None

    def draw_call(self, is_linear):
        own, pick = self.analysis, self.pick
        family, link, _ = OUTCOMES[own.outcome]
        spellings = ["formula", "formula"]
        if is_linear and BARS[own.bars]:
            spellings += [
                "lmer",
                "lmer",
                *["mixed"] * (own.outcome == "y" and CUT not in self.fixed),
                *["lme"] * (own.bars in LME_RANDOM),
            ]
        spelling = pick(spellings if is_linear else [*spellings, "glmer"])
        given, fixed = {}, self.fixed
        if spelling not in ("lme", "mixed") and self.chance(0.25):
            given["weights"] = pick(["w", "1 / z"] if family != "binomial" else ["two"])
        if spelling not in ("lme", "mixed") and link != "inverse" and self.chance(0.2):
            offset = pick(["log(w)", "(w - mean(w)) / 2"])
            given, fixed = (
                (given | {"offset": offset}, fixed)
                if self.chance(0.5)
                else (given, f"{fixed} + offset({offset})")
            )
        condition = (
            pick(["z < 2.8", "item != 3", "z > quantile(z, 0.1)"]) if self.chance(0.3) else ""
        )
        data = (
            f"subset(d, {condition})"
            if condition and spelling != "formula" and self.chance(0.5)
            else "d"
        )
        given |= {"subset": condition} if condition and data == "d" and spelling != "mixed" else {}
        coded = [name for name in self.factors if name in fixed.split() and name in "fgo"]
        coding = (
            {coded[0]: f"contr.{pick(['sum', 'helmert', 'SAS'])}"}
            if coded and self.chance(0.3)
            else {}
        )
        coding = {} if spelling in ("lme", "mixed") else coding
        own.reml = not (BARS[own.bars] and is_linear and self.chance(0.3))
        written = "".join(f", {name} = {value}" for name, value in given.items())
        written += f", contrasts = {in_r(coding)}" if coding else ""
        formula, whole = f"{own.outcome} ~ {fixed}", f"{own.outcome} ~ {fixed} + {own.bars}"
        in_family = "negative.binomial(2)" if "(" in family else f'{family}(link = "{link}")'
        if spelling == "lme":
            method = in_r("REML" if own.reml else "ML")
            rest = f"method = {method}{written}, na.action = na.omit, control = tight_lme"
            call = f"lme({formula}, {data}, {LME_RANDOM[own.bars]}, {rest})"
        elif spelling == "mixed":
            rest = f"REML = {in_r(own.reml)}, progress = FALSE, control = tight"
            call = f"mixed({whole}, {data}{written}, {rest})"
        elif is_linear:
            call = f"lmer({whole}, {data}, REML = {in_r(own.reml)}{written}, control = tight)"
        else:
            call = f"glmer({whole}, {data}, family = {in_family}{written})"
        own.r_fit = call
        if not is_linear:
            in_r_family = "MASS::" * ("(" in family) + in_family
            own.r_fit = f"glm({formula}, {in_r_family}, {data}{written}, method = restarted)"
        elif not BARS[own.bars]:
            own.r_fit = f"lm({formula}, {data}{written})"
        own.r_fit = own.r_fit.replace(CUT, "bin")
        own.options = {"score": pick(["standardized", "sandwich"])}
        own.options |= {"cluster": "id"} if "item" in own.bars and self.chance(0.5) else {}
        own.options |= {"alternative": pick(["less", "greater"])} if self.chance(0.1) else {}
        arguments = own.options
        if spelling == "formula":
            arguments = arguments | given | ({"contrasts": coding} if coding else {})
            arguments |= (
                {"reml": False} if not own.reml else {} if is_linear else {"family": in_family}
            )
            if own.outcome == "y" and not own.data["y"].isna().any() and self.chance(0.5):
                own.second, whole = "other", f"cbind(y, other){whole[1:]}"
        text = whole if spelling == "formula" else pick(["", "m1 <- "]) + call
        own.python_fit = (
            f"clip({text!r}, d, flips=flips{''.join(f', {k}={v!r}' for k, v in arguments.items())})"
        )

    def step(self, python, r):
        own = self.analysis
        own.python, own.r = f"{own.python}.{python}", r.replace("@", own.r)

    def draw_specs(self):
        pick, (first, *others) = self.pick, self.factors
        forms = [([first], ())] * 2
        if others and "kind" not in self.factors:
            forms += [
                ([first, *others], ()),
                ([first, *others], tuple(others)),
                ([*others, first], (first,)),
            ]
        names, by = pick([*forms, *(([own], ()) for own in others)])
        sizes, at = {name: len(self.levels[name]) for name in names}, {}
        if self.number and self.chance(0.4):
            values = {
                "x": [0.5, 2],
                "z": [1, 2.5],
                "day": [datetime.date(2020, 1, 5), datetime.date(2020, 2, 1)],
            }
            at[self.number] = values[self.number][: pick([1, 2])]
            if " / " in self.fixed:  # emmeans would take two values for a nested factor
                del at[self.number][1:]
            elif len(names) == 1 and len(at[self.number]) > 1:
                sizes[self.number], by = 2, pick([(), (self.number,)])
        if "f" in self.factors and "interaction" not in self.fixed and self.chance(0.15):
            at["f"] = self.levels["f"][::-2]
            sizes |= {"f": 2} if "f" in sizes else {}
        return Grid(sizes, by), at

    def written(self, grid):
        text = " * ".join(grid.compared) or "1"
        return f"~ {text}" + (f" | {' * '.join(grid.by)}" if grid.by else "")

    def grid_call(self, verb, python_extra="", r_extra=""):
        grid, at = self.draw_specs()
        specs, left = self.written(grid), "pairwise " * (self.chance(0.1) and grid.count() < 7)
        python = (
            f"{verb}({left + specs.replace('bin', 'e')!r}{python_extra}"
            + f", at={at!r}" * bool(at)
            + ")"
        )
        r = (
            f"{verb}(@, {left}{specs}{r_extra}"
            + f", at = {in_r(at)}" * bool(at)
            + ", vcov. = robust_vcov)"
        )
        if "subset" in self.analysis.r_fit:
            r = r[:-1] + ", data = used)"
        self.step(python + ".contrasts" * bool(left), r)
        if left:
            self.analysis.kind = "contrasts"
        return None if left else grid

    def means(self):
        own = self.analysis
        own.kind, own.on_response = "means", own.has_twin and self.chance(0.5)
        kind = ', type="response"' * own.on_response
        self.follow(self.grid_call("emmeans", kind, kind))

    def slopes(self):
        if (
            self.number in (None, "day") or "offset" in self.analysis.r_fit
        ):  # which emtrends refuses
            return self.means()
        self.analysis.kind = "slopes"
        var = self.pick([self.number] * 2 + ["log(z)"] * (self.number == "z"))
        return self.follow(self.grid_call("emtrends", f", {var!r}", f', var = "{var}"'))

    def follow(self, grid):
        steps = self.pick([0, 1, 1, 1, 2, 2])
        while steps and grid is not None:
            after = self.pick(
                [self.pairs, self.pairs, self.family, self.weights, self.interaction, self.average]
            )(grid)
            grid, steps = after or grid, steps - 1
        if self.analysis.python.count(").") < 2:
            self.analysis.last = self.pick(
                [
                    "",
                    "vcov",
                    "anova",
                    "simultaneous",
                    *(f"adjust {own}" for own in ("holm", "bonferroni", "maxT")),
                ]
            )

    def contrasts(self, grid, count, python, r):
        """Take a step that makes `count` contrasts in each by-group, unless those are too many."""
        if grid.count(grid.compared) < 2 or count * grid.count(grid.by) > MOST_TERMS:
            return None
        self.step(python, r)
        self.analysis.kind = "contrasts"
        name = "contrast1" if "contrast" in grid.by else "contrast"
        return Grid({name: count} | {own: grid.sizes[own] for own in grid.by}, grid.by)

    def pairs(self, grid):
        reverse, python, r = self.chance(0.3), "", ""
        if len(grid.sizes) > 1 and self.chance(0.4):
            simple = self.pick(list(grid.sizes))
            grid = replace(grid, by=tuple(own for own in grid.sizes if own != simple))
            python, r = f", simple={simple.replace('bin', 'e')!r}", f', simple = "{simple}"'
        count = grid.count(grid.compared)
        return self.contrasts(
            grid,
            count * (count - 1) // 2,
            f"pairs({reverse}{python})",
            f"pairs(@, reverse = {in_r(reverse)}{r})",
        )

    def family(self, grid):
        name = self.pick(FAMILIES)
        count = family_size(name, grid.count(grid.compared))
        return self.contrasts(grid, count, f"contrast({name!r})", f'contrast(@, "{name}")')

    def weights(self, grid):
        size = grid.count(grid.compared)
        given = {
            "one": [-1, *[0] * (size - 2), 1],
            "two": [self.pick([-1, 0.5, 2]) for _ in range(size)],
        }
        given = given if self.chance(0.5) else {"one": given["one"]}
        python = given
        if self.analysis.kind != "contrasts" and grid.compared in (["g"], ["o"]):
            first, *_, last = self.levels[grid.compared[0]]
            python = given | {"one": self.pick([f"{last} - {first}", {last: 1, first: -1}])}
        return self.contrasts(
            grid, len(given), f"contrast({python!r})", f"contrast(@, {in_r(given)})"
        )

    def interaction(self, grid):
        names = [self.pick(FAMILIES) for _ in grid.compared]
        sizes = {
            f"{own}_{name}": family_size(name, grid.sizes[own])
            for own, name in zip(grid.compared, names, strict=True)
        }
        after = Grid(sizes | {own: grid.sizes[own] for own in grid.by}, grid.by)
        if len(sizes) < 2 or min(grid.sizes[own] for own in grid.compared) < 2:
            return self.pairs(grid)
        python, r = f"contrast(interaction={names!r})", f"contrast(@, interaction = {in_r(names)})"
        return self.contrasts(grid, after.count(sizes), python, r) and after

    def average(self, grid):
        kept = self.pick([[], *([own] for own in grid.sizes)] if len(grid.sizes) > 1 else [[]])
        after = Grid({name: grid.sizes[name] for name in kept})
        specs = self.written(after)
        self.step(f"emmeans({specs.replace('bin', 'e')!r})", f"emmeans(@, {specs})")
        return after

    def terms(self):
        own = self.analysis
        own.kind, is_mixed = "terms", bool(BARS[own.bars])
        choices = [("anova()", "car_rows(@, 3)")]
        # lmerTest's weights are not equal for a nested factor, and it loses its digits to dates.
        if "kind" not in self.fixed and self.number != "day":
            choices += [("anova(balanced=True)", "lmer_rows(@, 3)")] * 2
        if own.has_twin and not own.second:
            choices += [("anova(type=2)", "car_rows(@, 2)")] * 2
            choices += [("anova(type=1)", "lmer_rows(@, 1)" if is_mixed else "sequential_rows(@)")]
        if self.fixed.endswith((" + x", " + z", " + day")) and "kind" not in self.fixed:
            change = f". ~ . - {self.number}"
            choices += [(f"anova({change!r})", f"lacking_rows(@, ~ . - {self.number})")]
        self.step(*self.pick(choices))

    def of_fit(self):
        own = self.analysis
        if (
            self.chance(0.5)
            or not own.has_twin
            or "offset =" in own.r_fit
            or "mean(w)" in own.r_fit
        ):
            own.last = self.pick(["vcov", "simultaneous", "adjust holm"])
            own.r = "list()"
            return
        own.kind = "predictions"
        new = "d.dropna()[::7]", "na.omit(d)[seq(1, nrow(na.omit(d)), 7), ]"
        how = ", level = 0" if "lme(" in own.r_fit else ", re.form = NA" * ("lm(" not in own.r_fit)
        self.step(
            f'predict({new[0]}, False, type="response")',
            f'predict(@, {new[1]}{how}, type = "response")',
        )


def family_size(name, count):
    return {"eff": count, "poly": min(count - 1, 6)}.get(
        name, count * (count - 1) // 2 if "pair" in name else count - 1
    )
