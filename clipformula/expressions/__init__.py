"""R text to a syntax tree, and a tree to values. It reads columns through a small protocol."""
