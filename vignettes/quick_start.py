# %% [markdown]
# # Quick start
#
# Does sleep restriction slow reactions? `sleepstudy` (Belenky et al. 2003) has 18 subjects over
# 10 days. Write the model as you would for `lmer`. This needs the extras `plot` and `word`.

# %%
from clipformula import clip, load_dataset

sleep = load_dataset("sleepstudy")  # or pandas.read_csv("yours.csv")
fit = clip("Reaction ~ Days + (Days | Subject)", sleep)
print(fit.summary(intervals=True))

# %% [markdown]
# The estimates and variances are lme4's. The p-values are not: each is the share of 5,000 sign
# flips of the subjects' scores that reach the observed `T value`. They stay valid if the random
# part is wrong. `fit.tidy()` and `fit.confint()` give the numbers as data frames.
#
# For the manuscript, this writes a table, the methods and results, and a figure.

# %%
fit.summary(intervals=True).to_docx("table.docx")
fit.report().to_docx("methods_and_results.docx")
fit.emmeans("Days", at={"Days": [0, 3, 6, 9]}).plot().figure.savefig("figure.png")
