"""Families, and the mean models that follow them: numbers only."""
