# %% [markdown]
# # From a table of counts to a list of discoveries
#
# Thirty simulated subjects give five samples each: four before a treatment, and one after. A sample
# has the counts of 400 taxa, most of them rare, and its own sequencing depth. The treatment makes
# the first 15 taxa five times as abundant.

# %%
import numpy as np
import pandas as pd

from clipformula import clip

rng = np.random.default_rng(3)
subject, visit = np.divmod(np.arange(150), 5)
samples = pd.DataFrame({"subject": subject, "treated": 1 * (visit == 4)})
samples["depth"] = rng.integers(5000, 20000, 150)
abundance = rng.lognormal(-8.5, 1, 400) * rng.lognormal(0, 0.5, (30, 400))[subject]
abundance[visit == 4, :15] *= 5
means = abundance * samples[["depth"]].to_numpy() * rng.gamma(1, 1, (150, 400))
counts = pd.DataFrame(rng.poisson(means)).add_prefix("taxon")

# %% [markdown]
# The offset turns counts into shares of the depth. The Poisson family only sets the weights, so
# the test does not mind that the counts are overdispersed. `outcomes=` could also be a sparse
# matrix, or an AnnData.

# %%
formula = "~ treated + offset(log(depth)) + (1 | subject)"
fit = clip(formula, samples, outcomes=counts, family="poisson", test="treated")
print(fit.summary(max_rows=4, exponentiate=True))

# %% [markdown]
# Counts are skewed, and one sample in five is treated, so the score has a long lower tail. The
# summary says that the skewed score was chosen, which draws that tail in. Increases are then
# easier to find than decreases.
#
# ## The discoveries
#
# Max-T guards against even one false discovery. For a longer list in which 5% may be false, use
# `"BH-pooled"`. Plain `"BH"` needs many more flips than there are taxa.

# %%
table = fit.adjust("BH-pooled").tidy(exponentiate=True)
found = table[table["p_adjusted"] <= 0.05]
limits = fit.confint(exponentiate=True, outcomes=found["outcome"].tolist())
print(found.merge(limits)[["outcome", "estimate", "lower", "upper", "p_adjusted"]].round(3).head())

# %% [markdown]
# Each interval is for its taxon alone, and takes no account of how the list was chosen.
