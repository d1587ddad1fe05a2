"""Poses, lines, circles, grids and point patterns."""
