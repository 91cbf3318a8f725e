"""A formula and its data to model matrices, rows and clusters."""
