"""From rows of text fields, as a text file or a sheet gives them, to a typed table."""
