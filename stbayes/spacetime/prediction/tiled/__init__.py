"""Draws over a frame with too many sites to factorise: exact at anchors, then tile by tile."""
