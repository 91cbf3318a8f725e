"""Familywise error and power of cluster mass, TFCE and max-T, on smooth noise over 4 x 25 points.

Power is the chance of any rejection, for an effect on a patch of 2 x 8 points.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from clipformula import clip

from harness import FEW_FLIPS, arguments, simulate, size_and_power

SHAPE = (4, 25)


def within(draw):
    subject, x = np.divmod(np.arange(20 * 4), 4)
    y = draw(20)[subject] + 0.5 * draw(20)[subject] * (x % 2)[:, None, None] + draw(80)
    return {"subject": subject, "x": x % 2}, y, "(1 | subject)", 0.7


def groups(draw):
    x = np.arange(32) < 8
    y = draw(32) * np.where(x, 2, 1)[:, None, None]
    return {"subject": np.arange(32), "x": 1 * x}, y, "(0 | subject)", 2


def crossed(draw):
    subject, item = np.divmod(np.arange(16 * 16), 16)
    y = draw(16)[subject] + 0.5 * draw(16)[item] + draw(256)
    y += 0.5 * draw(16)[subject] * (item % 2)[:, None, None]
    data = {"subject": subject, "item": item, "x": item % 2}
    return data, y, "(0 | subject) + (0 | item)", 0.8


DESIGNS = {
    "within 20 subjects": within,
    "8 with twice the SD of 24": groups,
    "16 subjects x 16 items": crossed,
}


def smooth_noise(rngs, design):
    patch = np.zeros(SHAPE)
    patch[1:3, 8:16] = 1
    for rng in rngs:

        def draw(count, rng=rng):
            values = gaussian_filter(rng.normal(size=(count, *SHAPE)), (0, 0.8, 2), mode="wrap")
            return values / values.std()

        data, y, bars, effect = DESIGNS[design](draw)
        fits = [
            clip(f"~ x + {bars}", data, outcomes=own, test="x", n_flips=FEW_FLIPS, seed=rng)
            for own in (y, y + effect * data["x"][:, None, None] * patch)
        ]
        masses = [fit.cluster_test()["p_value"].to_numpy().min(initial=1) for fit in fits]
        yield from size_and_power("cluster mass", masses)
        yield from size_and_power("TFCE", [fit.adjust("tfce").to_array().min() for fit in fits])
        yield from size_and_power("max-T", [fit.to_array().min() for fit in fits])


def main(options):
    simulate("neighbourhoods", [(smooth_noise, [{"design": d} for d in DESIGNS], 1000)], options)


if __name__ == "__main__":
    main(arguments(__doc__))
