"""The ground as a triangulated irregular network (TIN), and heights above it."""

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.delaunay import Triangulation
from tree_perception.core.records import Mesh


class Tin:
    """The surface through `vertices` (n, 3). Triangles with a side over `longest_side_m` are not part of it."""

    def __init__(self, vertices: Floats, longest_side_m: float = np.inf) -> None:
        self.vertices = np.asarray(vertices, np.float64).reshape(-1, 3)
        self._plan = Triangulation(self.vertices[:, :2])
        a, b, c = (self.vertices[:, 0] + 1j * self.vertices[:, 1])[self._plan.triangles.T]
        self._usable = np.maximum(np.maximum(abs(a - b), abs(b - c)), abs(c - a)) <= longest_side_m

    def heights(self, xy: Floats) -> Floats:
        """The ground's z under each row of `xy` (n, 2 or more), as float64; NaN outside the TIN."""
        return self._plan.interpolate(self.vertices[:, 2], np.atleast_2d(xy), self._usable)

    def planarize(self, points: Floats) -> Floats:
        """A copy of `points` (n, 3) whose z is the height above the ground; NaN outside the TIN."""
        flat = points.copy()
        flat[:, 2] -= self.heights(points).astype(flat.dtype)
        return flat

    def mesh(self) -> Mesh:
        """The vertices and their triangles, anticlockwise seen from above."""
        return Mesh(self.vertices.copy(), self._plan.triangles[self._usable])
