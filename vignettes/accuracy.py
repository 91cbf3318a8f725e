# %% [markdown]
# # An accuracy experiment
#
# Thirty-six simulated subjects judge 32 words, half of them rare, with or without noise. In R the
# analysis would be
#
# ```r
# glmer(correct ~ frequency * noise + (1 + noise | subject) + (1 | item), trials, binomial)
# ```

# %%
import numpy as np
import pandas as pd

from clipformula import clip

rng = np.random.default_rng(2)
subject, item = np.divmod(np.arange(36 * 32), 32)
rare, noisy = item % 2, (item // 2 + subject) % 2
ability, distraction, ease = rng.normal(size=36), rng.normal(size=36), rng.normal(size=32)
log_odds = 2.4 - 0.9 * rare - (0.8 + 0.5 * distraction[subject]) * noisy
log_odds += 0.8 * ability[subject] + 0.5 * ease[item]
trials = pd.DataFrame(
    {
        "subject": subject,
        "item": item,
        "frequency": np.where(rare, "rare", "common"),
        "noise": np.where(noisy, "on", "off"),
        "correct": rng.binomial(1, 1 / (1 + np.exp(-log_odds))),
    }
)

# %% [markdown]
# The formula and the family carry over. Successive-difference contrasts make each main effect the
# difference between two levels, averaged over the other factor.

# %%
formula = "correct ~ frequency * noise + (1 + noise | subject) + (1 | item)"
fit = clip(formula, trials, family="binomial", contrasts="sdif", n_flips=2000)
print(fit.tidy(exponentiate=True).round(3).iloc[1:, 1:6])

# %% [markdown]
# Both subjects and items are flipped, so the conclusions hold for new ones of each. The random
# part only buys power: a missing slope would not make the test liberal, as it does glmer's.
#
# The estimates describe the population: they compare the odds of a correct answer over all
# subjects and items. glmer's describe one typical subject and item, and lie farther from 0.
#
# ## For a manuscript
#
# `fit.summary(intervals=True, exponentiate=True).to_docx("table.docx")` writes the table of odds
# ratios, and `fit.report()` the text. Its intervals hold the values that the test does not reject.

# %%
print(str(fit.report()).partition("References.")[0])
