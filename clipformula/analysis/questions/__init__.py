"""Later questions about a result. None reads the data again."""
