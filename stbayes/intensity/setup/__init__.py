"""The settings and the data, checked, with the knots placed."""
