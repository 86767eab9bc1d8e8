"""Integrating the surface over regions."""
