"""Thinning from below and for even spacing: which trees go, so that little crowding and the thick trees are left."""

import numpy as np

from tree_perception.core.arrays import Floats, Mask

_CLOSE = 0.5  # of the spacing at the target: nearer neighbours share their crowns' room, and one of them should go
_FURTHER = 0.15  # what a pair just beyond that weighs against a close one; it falls with the square of the distance
_OUTSIDE = 0.4  # a neighbour beyond the plot weighs less, since it may be cut from the next strip road
_ALIKE = 0.2  # two trees can change places if they count about as much towards the target


class Competition:
    """A tree's index is the crowding by its standing neighbours, less `size_weight` times its relative diameter.

    Unlike Hegyi's, it is the change in one sum for the whole plot, so a choice can be improved by exchanges.
    """

    def __init__(
        self, xy: Floats, dbh_m: Floats, standing: Mask, weights: Floats, spacing_m: float, size_weight: float
    ) -> None:
        self.standing, self._first, self._weights, self._dbh_m = standing.copy(), standing, weights, dbh_m
        self._apart = np.linalg.norm(xy[:, None] - xy, axis=2) / spacing_m
        np.fill_diagonal(self._apart, np.inf)
        presence = np.where(weights > 0, 1.0, _OUTSIDE)
        nearness = np.where(self._apart < _CLOSE, 1.0, _FURTHER * (_CLOSE / np.maximum(self._apart, _CLOSE)) ** 2)
        self._crowding = nearness * presence * presence[:, None]
        self._worth = size_weight * dbh_m / (dbh_m[standing].mean() if standing.any() else 1.0)

    @property
    def cut(self) -> Mask:
        """The trees that have been taken away."""
        return self._first & ~self.standing

    def indices(self) -> Floats:
        """Of each tree, standing or not."""
        return self._crowding @ self.standing - self._worth

    def worst(self, among: Mask) -> int | None:
        """The one of `among` to take next."""
        among = self._removable(among)
        return int(np.where(among, self.indices(), -np.inf).argmax()) if among.any() else None

    def exchange(self, among: Mask) -> None:
        """Put a cut tree back and take another of `among`, for as long as that improves the plot."""
        while self.cut.any() and (removable := self._removable(among)).any():
            back, away, indices = np.flatnonzero(self.cut), np.flatnonzero(removable), self.indices()
            gains = indices[away] - indices[back, None] + self._crowding[np.ix_(back, away)]
            gains[np.abs(self._weights[away] - self._weights[back, None]) > _ALIKE] = 0
            i, j = np.unravel_index(gains.argmax(), gains.shape)
            if gains[i, j] < 1e-6:
                return
            self.standing[back[i]], self.standing[away[j]] = True, False

    def suppressed(self, tree: int) -> bool:
        """Whether its nearest standing neighbour is thicker."""
        return bool(self._dbh_m[np.where(self.standing, self._apart[tree], np.inf).argmin()] > self._dbh_m[tree])

    def _removable(self, among: Mask) -> Mask:
        """A tree with no neighbour within the spacing is spared, or a gap would open."""
        return among & self.standing & ((self._apart < 1) @ self.standing)
