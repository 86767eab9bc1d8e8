"""Coordinate systems, polygons and integration over them."""
