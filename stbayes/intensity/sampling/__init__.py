"""Draws of the parameters and the effects."""
