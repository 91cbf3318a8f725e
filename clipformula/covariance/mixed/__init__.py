"""The random-effects working covariance, and its REML and ML solvers."""
