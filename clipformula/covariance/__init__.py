"""Arrays to cluster moments, with one module per working covariance."""
