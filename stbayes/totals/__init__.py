"""Finite-population totals, whatever model or design they come from."""
