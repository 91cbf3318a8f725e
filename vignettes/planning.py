# %% [markdown]
# # Planning a study from a pilot
#
# In `sleepstudy` (Belenky et al. 2003), reactions slow by 10 ms a day. A new study has milder
# restriction, and would care about 3 or 4. How many subjects does it need?
#
# `power()` draws studies from the pilot's mixed model, so give that the slopes that you expect.
# Choose the smallest effect that matters: power at the observed one only restates the p-value.

# %%
from clipformula import clip, load_dataset

pilot = clip("Reaction ~ Days + (Days | Subject)", load_dataset("sleepstudy"))
plan = pilot.power("Days", effect=[3, 4], n_clusters=[20, 30, 40, 50])
print(plan)
plan.plot().figure.savefig("power.png")

# %% [markdown]
# For 80% power, 3 ms needs about 40 subjects. An effect of 0 checks the test's size on this design.
# With crossed items, write `n_clusters={"subject": [30, 40], "item": 60}`.

# %%
print(pilot.power("Days", effect=0, n_clusters=40)["power"][0])
