"""The settings and the data, checked and split into strata."""
