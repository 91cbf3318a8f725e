# %% [markdown]
# # Many outcomes
#
# Twelve simulated outcomes, of which the last five respond to `x`. They share their flips, so the
# adjustment knows how they are correlated.

# %%
from clipformula import clip, simulate_data

effects = [0] * 7 + [0.2, 0.3, 0.4, 0.5, 0.6]
data = simulate_data(
    40,
    n_outcomes=12,
    beta=effects,
    random_sd=0.6,
    outcome_correlation=0.4,
    shared_random_effects=False,
    seed=1,
)
fit = clip("cbind(y1..y12) ~ x + z + (1 + x + z | id)", data, test="x")
print(fit.tidy().round(3).tail(6)[["outcome", "estimate", "p_value", "p_adjusted"]])

# %% [markdown]
# `p_adjusted` is step-down max-T: the chance of any false positive among the twelve is at most 5%.
# Simultaneous intervals hold for all twelve at once.

# %%
fit.plot(simultaneous=True).figure.savefig("estimates.png")

# %% [markdown]
# ## Is there any effect?
#
# A global test combines the outcomes. `"maxT"` is best for a few strong effects, and `"fisher"` or
# `"mean"` for many weak ones. Choose before you look.

# %%
print(fit.combine("fisher"))
fit.plot("flips").figure.savefig("flips.png")

# %% [markdown]
# ## In how many outcomes?
#
# `tdp` bounds the number of true effects in a set, even a set picked from the results.

# %%
print(fit.tdp(fit.to_array("x", "p_value") < 0.1))

# %% [markdown]
# ## Long data, and covariates of their own
#
# `outcomes_by=` makes an outcome of each level of a column. A list of formulas gives each outcome
# its own model. Either way there is one set of flips and one adjustment.

# %%
long = data.melt(["id", "x", "z"], var_name="measure")
by_measure = clip("value ~ x + z + (1 + x + z | id)", long, outcomes_by="measure", test="x")
own = clip(["y1 ~ x + z + (1 | id)", "y12 ~ x + poly(z, 2) + (x | id)"], data, test="x")
print(by_measure.to_array("x")[-1], own.to_array("x")[-1])
