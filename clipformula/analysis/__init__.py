"""Runs a set of hypotheses, answers later questions about them, and diagnoses the design."""
