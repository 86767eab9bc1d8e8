"""Draws of one stratum's parameters."""
