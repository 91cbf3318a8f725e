"""A syntax tree to outcomes, terms and bars. It sees no data."""
