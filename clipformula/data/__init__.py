"""The user's containers to columns and outcome sources, with an adapter for each library."""
