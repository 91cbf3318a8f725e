# %% [markdown]
# # Coming from R
#
# This takes a script across, line by line. The data are Potthoff and Roy's (1964): a distance in
# the skull of 27 children, at four ages.
#
# The call itself can be pasted.

# %%
import pandas as pd

from clipformula import clip, load_dataset

d = load_dataset("orthodont")
m1 = clip(
    """m1 <- lmer(distance ~ I(age - 11) * Sex + (age | Subject), data = d, subset = distance > 17,
       contrasts = list(Sex = contr.sum), control = lmerControl(optimizer = "bobyqa"))""",
    d,
)
print(m1.tidy().round(3).iloc[:, 1:6])

# %% [markdown]
# The estimates and variances are lme4's. The errors are cluster-robust, and the p-values come from
# flipping each child's contribution, so they hold even if the random part is wrong.
#
# ```r
# car::Anova(m1)
# anova(update(m1, . ~ . - (age | Subject) + (1 | Subject)), m1)
# ```

# %%
print(m1.anova(type=2)[["term", "df", "statistic", "p_value"]])
print(m1.anova(m1.update(". ~ . - (age | Subject) + (1 | Subject)")))

# %% [markdown]
# ```r
# means <- emmeans(m1, ~ Sex | age, at = list(age = c(8, 14)))
# pairs(means)
# emtrends(m1, ~ Sex, var = "age")
# emmip(m1, Sex ~ age, at = list(age = c(8, 11, 14)), CIs = TRUE)
# ```

# %%
means = m1.emmeans("~ Sex | age", at={"age": [8, 14]})
print(means.pairs().tidy()[["contrast", "age", "estimate", "p_adjusted"]])
print(m1.emtrends("~ Sex", var="age").tidy()[["Sex", "estimate", "std_error"]])
m1.emmeans("~ age | Sex", at={"age": [8, 11, 14]}).plot("effects").figure.savefig("effects.png")

# %% [markdown]
# ```r
# head(ranef(m1)$Subject, 3); AIC(m1); performance::r2(m1)
# predict(m1, data.frame(age = 16, Sex = c("Female", "Male")), re.form = NA)
# plot(m1); qqnorm(resid(m1))
# ```

# %%
model = m1.mixed_model()
print(model.ranef["Subject"].head(3))
print(f"AIC {model.aic:.1f}, R2 {model.r2['marginal']:.2f} and {model.r2['conditional']:.2f}")
print(m1.predict(pd.DataFrame({"age": 16, "Sex": ["Female", "Male"]}), random=False))
m1.plot("residuals").figure.savefig("residuals.png")

# %% [markdown]
# ## Every counterpart
#
# | in R | here | do they differ? |
# | --- | --- | --- |
# | `lmer`, `lme`, afex's `mixed` | `clip(call or formula, d)` | estimates agree |
# | `glmer`, `glmer.nb`, `glmmPQL` | the same, or with `family=` | population averages; `mixed_model()` has glmer's |
# | `glmmTMB`, `geeglm`, `gls`, lme's `correlation` | [the pasted call](../docs/formulas.md#pasted-calls) | the nearest working covariance |
# | `summary`, `broom.mixed::tidy` | `summary()`, `tidy()` | errors are cluster-robust, and p-values come from flips |
# | `confint` | `confint()` | the inverted flip test, not the profile likelihood |
# | `vcov` | `vcov()` | cluster-robust |
# | lmerTest's `anova(m)`, afex's table | `anova(balanced=True)` | a score statistic, not F |
# | `anova(m, type = 1)` | `anova(type=1)` | likewise |
# | `car::Anova(m, type = 3)` | `anova()` | likewise; both depend on the coding |
# | `car::Anova(m)` | `anova(type=2)` | likewise |
# | `anova(m0, m1)` | `m1.anova(m0)` | likewise; for random parts, the same likelihood ratio |
# | `emmeans`, `emtrends`, `pairs`, `contrast`, `emmip` | the same names; `plot("effects")` | estimates agree; max-T, not Tukey |
# | `multcomp::glht`; `car::linearHypothesis` | `contrast()`; `contrast().anova()` | flip tests |
# | `p.adjust` | `adjust()` | it also has max-T |
# | `fixef`, `ranef`, `coef`, `VarCorr`, `sigma`, `isSingular` | on `mixed_model()` | no, unless lme4 stops at a poorer optimum |
# | `logLik`, `AIC`, `BIC`, `performance::r2`, `performance::icc`, `car::vif` | on `mixed_model()` | R2 and ICC of counts may |
# | `predict`, `fitted`, `residuals`, `plot(m)` | the same names; `plot("residuals")` | dropped rows are NaN; for glmer's, use `mixed_model()` |
# | `nobs`, `ngrps` | `n_obs`, `clusters` | no |
# | remmm's `clip(f, d, cluster, V)`, `flip2sss`, `simulateData` | the same names, and `simulate_data` | see below |
# | remmm's `p.adjust` | `adjust(by=None)` | see below |
# | remmm's `combine_tests`, by coefficient or by model | `combine(by="term")`, `combine(by="outcome")` | see below |
# | remmm's `combine_contrasts` | `anova()` | this one ignores the factor's coding |
# | `update`, `simulate` | the same names | binomial draws are proportions |
# | simr's `powerSim`, `powerCurve` | `power()` | it runs the flip test |
# | `ranova` | `anova(". ~ . - (1 \| g)")` | by ML, not REML |
# | `rePCA`, `allFit`, `step`, `bootMer`, DHARMa, `influence` | none | |
#
# With R installed, `clip(model)` takes a fitted lme4 or pymer4 model, and `engine="lme4"` lets
# lme4 fit the working covariance: see [the R bridge](../docs/r-bridge.md).
#
# ## From remmm
#
# Raw p-values agree with remmm's, given equal flips and `score="standardized"`; for `flip2sss`,
# when no cluster is separated. A seed gives other flips in R than in Python, so pass `flips=` to
# share them. Statistics here are divided by their own standard deviation, as in Andreella and Finos
# (2026), and remmm's are not. That changes adjusted and combined p-values: a noisy outcome cannot
# drown a quiet one. By default each coefficient is adjusted across outcomes, and in remmm across
# all tests.
