"""R formula text to a parsed formula. Nothing here sees data."""
