# %% [markdown]
# # Quick start
#
# Does sleep restriction slow reactions? `sleepstudy` (Belenky et al. 2003) has 18 subjects over
# 10 days. Write the model as you would for `lmer`.

# %%
from clipformula import clip, load_dataset

sleep = load_dataset("sleepstudy")
fit = clip("Reaction ~ Days + (Days | Subject)", sleep)
print(fit.summary())

# %% [markdown]
# The estimates and the random-effects table are lme4's. The p-values are not: each is the share
# of 5,000 sign flips of the subjects' scores that reach the observed `T value`. So 0.0002 is the
# smallest possible here. They stay valid if the random part is wrong; it only buys power.
#
# The numbers come as data frames, and intervals come from inverting the same test.

# %%
print(fit.tidy().round(4).to_string())
print(fit.confint().round(2))

# %% [markdown]
# Is the slowing more than 5 ms a day?

# %%
more = clip("Reaction ~ Days + (Days | Subject)", sleep, test="Days", null=5, alternative="greater")
print(more.tidy()[["term", "estimate", "p_value"]])

# %% [markdown]
# For a report, a summary has `to_markdown()`, `to_latex()` and `to_html()`. So does the table of
# term tests.

# %%
print(fit.anova().to_markdown())
