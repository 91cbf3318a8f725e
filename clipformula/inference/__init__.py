"""Scores and flips to statistics, p-values and intervals. It sees only numbers."""
