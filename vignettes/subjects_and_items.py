# %% [markdown]
# # Subjects and items
#
# In this simulated experiment 24 subjects see 20 words, half of them rare. Words differ in
# difficulty, but rarity has no effect. The predictor `x` is drawn in each trial, and has one.

# %%
from clipformula import ClipError, clip, simulate_data

data = simulate_data(
    24, 20, beta=0.5, gamma=0, random_sd=(1, 0.5, 0), n_items=20, item_sd=1, seed=4
)
data["rare"] = data["item"] % 2 - 0.5
formula = "y ~ rare + x + (1 + x | id) + (1 | item)"
both = clip(formula, data)
print(both.clusters)
print(both.tidy()[["term", "estimate", "p_value"]])

# %% [markdown]
# By default both factors are flipped, so the conclusions hold for new subjects and new words.
#
# ## Flipping subjects alone
#
# `cluster="id"` treats the words as fixed, as Andreella and Finos (2026) do. That suits `x`. For
# `rare` it asks only whether these ten words differ from those ten, and so rejects far too often.

# %%
by_subject = clip(formula, data, cluster="id", working="independence")
print(by_subject.tidy()[["term", "estimate", "p_value"]])

# %% [markdown]
# ## Items as outcomes
#
# Their other route tests each item by itself and joins them by max-T. It finds the items
# that show an effect, and cannot test a predictor that is constant within items.

# %%
by_item = clip("y ~ x + (0 | id)", data, outcomes_by="item", test="x")
print(by_item.combine("mean"))
try:
    clip("y ~ rare + (0 | id)", data, outcomes_by="item")
except ClipError as error:
    print(error)

# %% [markdown]
# ## Nested factors
#
# With `(1 | school/class)`, the outermost factor is flipped and both stay in the working
# covariance. So it is the number of schools that counts.

# %%
pupils = simulate_data(48, 10, beta=0.5, seed=1).assign(school=lambda d: (d["id"] - 1) // 4)
print(clip("y ~ x + z + (1 | school/id)", pupils).clusters)
