"""Reduced rows to cluster moments, with a module for each working covariance."""
