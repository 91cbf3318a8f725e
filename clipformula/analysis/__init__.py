"""The steps that join designs, working covariances and inference into one analysis."""
