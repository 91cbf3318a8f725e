"""A user's question to the rows of a matrix on the coefficients."""
