"""Totals from the unknowns of a mesh."""
