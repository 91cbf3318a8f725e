# %% [markdown]
# # Choosing a working covariance
#
# Every working covariance gives a valid test; a good one gives a more powerful one. Trying several
# and reporting the smallest p-value is not valid. So choose before looking at any result, as the
# paper advises: fit a few plausible models, and take the richest that behaves well.
#
# The data here are simulated. Testing only the intercept keeps the p-value of `x` out of sight.

# %%
import numpy as np

from clipformula import clip, simulate_data

data = simulate_data(30, beta=0.5, seed=3)
candidates = ["(1 | id)", "(1 + x | id)", "(1 + x + z | id)"]
for bars in candidates:
    model = clip(f"y ~ x + z + {bars}", data, test="(Intercept)").working_model()
    print(f"{bars:18}{model.criterion:7.1f} {model.converged=} {model.singular=}")

# %% [markdown]
# The richest model converges, is not singular and fits far better, so it is the choice. Had none
# been stable, independence, `(0 | id)`, would be a safe one. Only now run the test.

# %%
print(clip("y ~ x + z + (1 + x + z | id)", data, test="x").tidy().round(4).to_string())

# %% [markdown]
# ## Clusters of unequal noise
#
# Where some subjects are much noisier than others, `working="diagonal"` gives them less weight.
# The mean width of the intervals over 200 simulated outcomes shows the gain.

# %%
noisy = simulate_data(30, 15, 200, gamma=0, random_sd=0, seed=3)
sd = np.geomspace(0.5, 5, 30)[noisy["id"] - 1]
y = noisy.filter(like="y").to_numpy() * sd[:, None]
choices = {"independence": {}, "diagonal": {"working": "diagonal"}, "known": {"V": sd**2}}
for name, options in choices.items():
    intervals = clip("~ x", noisy, "id", outcomes=y, test="x", **options).confint()
    print(f"{name:12} {(intervals['upper'] - intervals['lower']).mean():.3f}")

# %% [markdown]
# `V=` takes a covariance that you know: here variances, but also a matrix or blocks by cluster.
