# %% [markdown]
# # Two unequal groups, many outcomes
#
# Ten patients and thirty controls, simulated, with 300 measures each. The patients vary twice as
# much as the controls, and differ from them in the first five measures only.

# %%
import numpy as np
import pandas as pd

from clipformula import clip

rng = np.random.default_rng(6)
people = pd.DataFrame({"person": range(40), "group": ["patient"] * 10 + ["control"] * 30})
people["age"] = rng.uniform(20, 70, 40)
is_patient = (people["group"] == "patient").to_numpy()
measures = rng.normal(size=(40, 300)) + 0.5 * rng.normal(size=(40, 1))
measures[is_patient] *= 2
measures[is_patient, :5] += 5

fit = clip("~ group + age", people, cluster="person", outcomes=measures, test="group")
print(fit.summary(max_rows=6))

# %% [markdown]
# With one row each, the people are the clusters. The summary says that the sandwich score was
# chosen: it refits the model under every flip, so each group keeps its own variance far into the
# tail, which is where max-T decides.
#
# ## How large, and in how many?

# %%
found = fit.to_array() <= 0.05
print(fit.confint(simultaneous=True)[found].round(2).to_string(index=False))
print(fit.tdp())

# %% [markdown]
# ## Why the score matters
#
# Here is the chance of any false positive, over 200 studies like this one with no effect at all.
# It should be 0.05; [Validity](../docs/validity.md) has longer runs.

# %%
false_alarms = {"auto": [], "standardized": []}
for study in range(200):
    noise = rng.normal(size=(40, 300)) * np.where(is_patient, 2, 1)[:, None]
    for score, alarms in false_alarms.items():
        options = {"test": "group", "n_flips": 200, "seed": study, "score": score}
        null_fit = clip("~ group + age", people, "person", outcomes=noise, **options)
        alarms.append(null_fit.to_array().min() <= 0.05)
print(pd.DataFrame(false_alarms).mean())
