"""Fill the tables and the figure of docs/validity.md and docs/performance.md from results/."""

import re

import numpy as np
import pandas as pd
from matplotlib import pyplot

from harness import ALPHA, HERE, RESULTS

DOCS = HERE.parent / "docs"


def markdown(table):
    rows = [list(table.columns), ["---"] * table.shape[1], *table.fillna("").to_numpy()]
    return "\n".join(
        "| " + " | ".join(str(cell).replace("|", r"\|") for cell in row) + " |" for row in rows
    )


def fill(page, name, table):
    path = DOCS / page
    block = f"<!-- {name} -->\n{markdown(table)}\n<!-- end -->"
    text, count = re.subn(
        f"<!-- {name} -->.*?<!-- end -->", lambda _: block, path.read_text(), flags=re.DOTALL
    )
    assert count == 1, f"{page} has no place for {name}"
    path.write_text(text)


def span(rates, digits):
    low, high = (f"{rate:.{digits}f}" for rate in (rates.min(), rates.max()))
    return low if low == high else f"{low}\u2013{high}"


def size_and_power(results, rows, columns):
    """Tabulate 'size / power', each as its range over the cells that an entry covers."""

    def entry(cells):
        size, power = (cells.loc[cells["measure"] == name, "rate"] for name in ("size", "power"))
        return f"{span(size, 3)} / {span(power, 2)}"

    entries = results.groupby([*rows, columns], sort=False)[["measure", "rate"]].apply(entry)
    order = entries.index.droplevel(columns).unique()
    return entries.unstack(columns).loc[order, results[columns].unique()].reset_index()


def band(runs):
    return 1.96 * np.sqrt(ALPHA * (1 - ALPHA) / runs)


def draw_paper(results):
    figure, axes = pyplot.subplots(3, 3, figsize=(13, 10.5), layout="constrained")
    colours = dict(
        zip(
            results["method"].unique(),
            pyplot.cm.tab20.colors[::2] + pyplot.cm.tab20.colors[1::2],
            strict=False,
        )
    )
    lines = {}
    for row, (study, own) in zip(axes, results.groupby("study", sort=False), strict=True):
        along = "sd" if study == "multivariate" else "n_clusters"
        for (method, measure), cells in own.groupby(["method", "measure"], sort=False):
            is_clip = method.startswith("clip")
            ax = row[2] if measure == "power" else row[0] if is_clip else row[1]
            rate = cells["rate"].to_numpy()
            error = 1.96 * np.sqrt(rate * (1 - rate) / cells["runs"].to_numpy())
            (lines[method],) = ax.plot(
                cells[along], rate, "o-" if is_clip else "s--", color=colours[method], markersize=3
            )
            if ax is not row[0]:
                ax.fill_between(
                    cells[along],
                    rate - error,
                    rate + error,
                    color=colours[method],
                    alpha=0.12,
                    linewidth=0,
                )
        size = "familywise error" if study == "multivariate" else "size"
        for ax, title in zip(
            row, (f"{size} of clip", f"{size} of the rivals", "power"), strict=True
        ):
            ax.set(
                title=f"{study}: {title}",
                xlabel="residual SD" if along == "sd" else "clusters",
                xticks=own[along].unique(),
            )
        for ax in row[:2]:
            ax.axhspan(ALPHA - band(1000), ALPHA + band(1000), color="0.85", zorder=0)
            ax.axhline(ALPHA, color="black", linewidth=0.8)
        row[0].set_ylim(-0.003, 0.1)
        row[1].set_ylim(bottom=0)
        row[2].set_ylim(-0.02, 1)
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=6)
    figure.savefig(DOCS / "paper.png", dpi=90)


def validity():
    paper, crossed, stress, inference = (
        pd.read_csv(RESULTS / f"{name}.csv") for name in ("paper", "crossed", "stress", "inference")
    )
    draw_paper(paper)
    fill("validity.md", "paper", size_and_power(paper.query("n_clusters > 5"), ["method"], "study"))
    stress = stress.rename(columns={"n_clusters": "clusters"})
    diagonal = stress["design"].str.endswith("variances")
    fill(
        "validity.md",
        "untried",
        size_and_power(stress[~diagonal], ["design"], "method"),
    )
    fill(
        "validity.md",
        "diagonal",
        size_and_power(stress[diagonal], ["design"], "method"),
    )
    fill(
        "validity.md",
        "crossed",
        size_and_power(crossed.query("items >= 6"), ["scenario"], "method"),
    )
    is_size = inference["method"].isin(["anova", "flip2sss"])
    inference.loc[is_size, "measure"] = "size"
    spans = inference.groupby(["method", "measure"], sort=False)["rate"].apply(span, 3)
    fill("validity.md", "families", spans.reset_index())
    many_outcomes()
    skewed_outcomes()
    results = pd.concat([read("pooled"), read("pooled_binary")])
    mean = results.groupby(["variances", "method", "measure"])["rate"].transform("mean")
    results["rate"] = np.where(results["measure"] == "power", mean, results["rate"])
    fill("validity.md", "pooled", size_and_power(results, ["variances"], "method"))
    fill("validity.md", "lmeeeg", size_and_power(read("lmeeeg"), ["slope_sd"], "method"))
    for name, rows in (("lopsided", ["layout", "predictor"]), ("neighbourhoods", ["design"])):
        fill("validity.md", name, size_and_power(read(name), rows, "method"))
    results = pd.concat([read("generalized"), read("generalized_max_t")])
    fill("validity.md", "generalized", size_and_power(results, ["design"], "method"))


def read(name):
    return pd.read_csv(RESULTS / f"{name}.csv")


def many_outcomes():
    results = pd.concat([read("familywise"), read("n170")])
    failing = results.groupby("design")["method"].transform("nunique") == 1
    rows = ["design"]
    fill("validity.md", "familywise", size_and_power(results[~failing], rows, "method"))
    fill("validity.md", "item_groups", size_and_power(read("item_groups"), rows, "method"))


def skewed_outcomes():
    results = pd.concat([read("skewed"), read("skewed_taxa")])
    wide = results.pivot_table("rate", "design", ["method", "measure"], sort=False)

    def entries(method):
        parts = wide[method][["size", "power up", "power down"]].to_numpy()
        return [
            " / ".join(f"{v:.{d}f}" for v, d in zip(row, (3, 2, 2), strict=True) if not np.isnan(v))
            for row in parts
        ]

    table = pd.DataFrame(
        {method: entries(method) for method in ("sandwich", "default")}, wide.index
    )
    fill("validity.md", "skewed", table.reset_index())
    fill("validity.md", "discoveries", size_and_power(read("discoveries"), ["design"], "method"))


def performance():
    table = pd.read_csv(RESULTS / "speed.csv")

    def number(value):
        return np.format_float_positional(value, 3, fractional=False, trim="-")

    shown = pd.DataFrame(
        {
            "work": table["work"],
            "clip": table["clip"].map(number) + " " + table["unit"],
            "beside": (table["beside"] + ": " + table["theirs"].map(number)).fillna(""),
            "ratio": table["ratio"].map(number).replace("nan", ""),
        }
    )
    scaling = table["work"].str.startswith("10 x")
    planning = read("planning").set_index("what")[["clip", "theirs"]]
    models = planning[planning.index.str.contains("AIC|, seconds")]
    of_models = models.apply(lambda row: " / ".join(f"{value:.2f}" for value in row), axis=1)
    of_models.index = of_models.index.str.split(", ", expand=True).set_names(["data", None])
    fill("performance.md", "glmer", of_models.unstack().reset_index())
    fill("performance.md", "speed", shown[~scaling & ~table["work"].str.contains("float32")])
    ratios = table[scaling].assign(unit=table["unit"].map({"s": "time", "MB": "memory"}))
    ratios["ten times the"] = ratios["work"].str.extract(r"10 x (\w+)")
    spans = ratios.groupby(["unit", "ten times the"], sort=False)["ratio"].apply(span, 1)
    fill("performance.md", "scaling", spans.unstack().reset_index(names="growth in"))
