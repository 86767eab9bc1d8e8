"""Optimisation and sampling that know no particular model."""
