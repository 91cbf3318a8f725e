"""Whole analyses, drawn at random and held against R and the dense reference."""
