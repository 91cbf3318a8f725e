"""Moments for two flipped factors, which are taken from the rows."""
