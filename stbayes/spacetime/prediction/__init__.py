"""Kriging, and drawing the unsurveyed cells."""
