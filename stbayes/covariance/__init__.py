"""Correlation functions and covariance structures, in pure JAX."""
