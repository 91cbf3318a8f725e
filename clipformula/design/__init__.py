"""A formula and data to arrays, clusters and names."""
