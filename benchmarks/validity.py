"""Run every simulation, resuming where it stopped, and update docs/validity.md."""

import crossed
import familywise
import generalized
import inference
import lmeeeg_rival
import neighbourhoods
import pages
import paper
import pooled
import skewed
import stress
import two_factors
from harness import arguments

if __name__ == "__main__":
    options = arguments(__doc__)
    for study in (
        paper,
        crossed,
        stress,
        inference,
        familywise,
        two_factors,
        generalized,
        neighbourhoods,
        skewed,
        pooled,
        lmeeeg_rival,
    ):
        study.main(options)
    if not options.smoke:
        pages.validity()
