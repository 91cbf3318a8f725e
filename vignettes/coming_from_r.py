# %% [markdown]
# # Coming from R
#
# Nothing on this page needs R.
#
# | in R | here | do the numbers differ? |
# | --- | --- | --- |
# | `m <- lmer(f, d)` | `fit = clip(f, d)` | estimates agree |
# | `summary(m)` | `fit.summary()` | errors are cluster-robust, and p-values come from flips |
# | `fixef(m)`, `VarCorr(m)` | `fit.working_model()` | no, unless lme4 stops at a poorer optimum |
# | `anova(m)` | `fit.anova()` | a score statistic, not F; like type III under sum contrasts |
# | `confint(m)` | `fit.confint()` | the inverted flip test, not the profile likelihood |
# | `pairs(emmeans(m, "f"))` | `fit.contrast(pairwise="f")` | estimates agree; max-T, not Tukey |
# | `glmer(f, d, binomial)` | `clip(f, d, family="binomial")` | yes: population averages |
#
# ## lmer, summary and VarCorr
#
# ```r
# m <- lmer(distance ~ I(age - 11) * Sex + (age | Subject), d, contrasts = list(Sex = contr.sum))
# summary(m)
# as.data.frame(VarCorr(m))
# ```

# %%
import numpy as np

from clipformula import clip, load_dataset, simulate_data

growth = load_dataset("orthodont")
fit = clip("distance ~ I(age - 11) * Sex + (age | Subject)", growth, contrasts={"Sex": "contr.sum"})
print(fit.summary())
print(fit.working_model().varcorr)

# %% [markdown]
# Text columns get alphabetical levels, as `factor()` gives them. An R factor's own order is lost
# in a CSV file; restore it with a pandas `Categorical`.
#
# ## anova, confint and emmeans
#
# ```r
# anova(m)
# confint(m, parm = "beta_")
# m2 <- lmer(distance ~ factor(age) + Sex + (1 | Subject), d)
# pairs(emmeans(m2, "age"))
# ```
#
# Unlike lmerTest, `anova()` keeps your coding, and says when a term depends on it. There is no
# `anova(m1, m2)`: test the term that the two models differ by.

# %%
print(fit.anova())
print(fit.confint().round(3))
by_age = clip("distance ~ factor(age) + Sex + (1 | Subject)", growth)
print(by_age.contrast(pairwise="factor(age)").tidy().round(4).to_string())

# %% [markdown]
# ## remmm
#
# | in remmm | here | do the numbers differ? |
# | --- | --- | --- |
# | `simulateData(Sigma, rho, beta, gamma, J, nJ)` | `simulate_data(...)` | other random numbers |
# | `clip(Y ~ X + Z, d, cluster = "id")` | `clip(f, d, "id")` | p-values agree, given equal flips |
# | `clip(..., V = V)` | `clip(..., V=V)`, or just a bar | the same |
# | `p.adjust(fit)` | `fit.adjust(by=None)` | yes: see below |
# | `combine_tests(fit, by = "coefficient")` | `fit.combine(by="term")` | yes: see below |
# | `combine_tests(fit, by = "model")` | `fit.combine(by="outcome")` | yes: see below |
# | `combine_contrasts(fit)` | `fit.anova()` | yes: this one ignores the factor's coding |
# | `flip2sss(f, d, cluster, family)` | the same | agree, given equal flips and no separation |
#
# A seed gives other flips in R than in Python; pass `flips=` to share them. Statistics here are
# divided by their own standard deviation, as in the paper, and remmm's are not. That leaves raw
# p-values alone, but changes adjusted and combined ones: a noisy outcome cannot drown a quiet one.
# By default, each coefficient is adjusted across outcomes; remmm adjusts across coefficients too.

# %%
simulated = simulate_data(20, 25, 2, beta=[0.5, 1.2], gamma=0.8, outcome_correlation=0.5, seed=1)
both = clip("cbind(y1, y2) ~ x + z", simulated, cluster="id")
print(both.adjust(by=None).tidy().round(4).to_string())
print(both.combine(by="term"))

# %% [markdown]
# ## glmer
#
# ```r
# glmer(correct ~ x + (x | id), d, family = binomial)
# ```
#
# The formula and the family carry over. The estimates are population averages, which for the logit
# lie nearer 0 than glmer's; [the accuracy tutorial](accuracy.md) goes on to a table. These data are
# simulated.

# %%
trials = simulate_data(24, 60, beta=0.6, gamma=0, random_sd=(0.5, 0.5, 0), residual_sd=0, seed=2)
trials["correct"] = trials["y"] + np.random.default_rng(2).logistic(size=len(trials)) > 0
print(clip("correct ~ x + (x | id)", trials, family="binomial").summary())

# %% [markdown]
# With R installed, `clip(model)` takes a fitted `lmerMod` or pymer4 model, and `engine="lme4"` lets
# lme4 fit the working covariance: see [the R bridge](../docs/r-bridge.md).
