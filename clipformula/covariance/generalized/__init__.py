"""Generalised linear models, as the linear test on the working response of each null fit."""
