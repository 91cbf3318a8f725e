"""Loops compiled by numba. Each has a numpy twin with the same results; `loading.py` picks."""
