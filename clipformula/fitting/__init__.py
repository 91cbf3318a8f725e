"""A design, its outcomes and some hypotheses to scores."""
