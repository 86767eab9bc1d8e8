"""Totals from the weights of the sparse solver."""
