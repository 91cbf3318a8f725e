"""Moments and flips to statistics, p-values and intervals."""
