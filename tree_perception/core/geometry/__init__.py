"""Poses, grids, triangulation and point patterns."""
