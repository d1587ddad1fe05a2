"""Thinning from below and for even spacing: which trees go, so that thick ones are left with room to grow."""

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask

_CLOSE = 0.5  # of the spacing at the target: a tree with a nearer neighbour is crowded
_PAIR = 0.15  # what each close pair weighs against a crowded tree; beyond, it falls with the square of the distance
_OUTSIDE = 0.4  # a neighbour beyond the plot weighs less, since it may be cut from the next strip road
_ALIKE = 0.2  # two trees can change places if they count about as much towards the target


class Competition:
    """The plot's cost is the number of its crowded trees and a little for each near pair, less the trees' worth.

    A tree is worth `size_weight` times its relative diameter, and its index is what the cost falls by when it goes.
    So the tree that frees two others goes before one from a clump that stays crowded anyway.
    """

    def __init__(
        self, xy: Floats, dbh_m: Floats, standing: Mask, weights: Floats, spacing_m: float, size_weight: float
    ) -> None:
        self.standing, self._first, self._weights, self._dbh_m = standing.copy(), standing, weights, dbh_m
        places = xy @ np.array([1, 1j]) / spacing_m
        self._apart = np.abs(places[:, None] - places)
        np.fill_diagonal(self._apart, np.inf)
        presence = np.where(weights > 0, 1.0, _OUTSIDE)
        self._pairs = _PAIR * (_CLOSE / np.maximum(self._apart, _CLOSE)) ** 2 * presence * presence[:, None]
        self._close = (self._apart < _CLOSE) * 1.0 * (weights > 0) * (weights > 0)[:, None]
        self._neighbours = (self._apart < 1) * 1.0
        self._worth = size_weight * dbh_m / (dbh_m[standing].mean() if standing.any() else 1.0)

    @property
    def cut(self) -> Mask:
        """The trees that have been taken away."""
        return self._first & ~self.standing

    def indices(self) -> Floats:
        """Of each standing tree."""
        return self._indices(self.standing[None])[0]

    def worst(self, among: Mask) -> int | None:
        """The one of `among` to take next."""
        among = self._removable(among, self.standing)
        return int(np.where(among, self.indices(), -np.inf).argmax()) if among.any() else None

    def mildest(self, among: Mask) -> int:
        """The cut tree of `among` that does least harm if it stays."""
        back, trials = self._with_each_back(among)
        return int(back[self._indices(trials)[np.arange(len(back)), back].argmin()])

    def exchange(self, among: Mask) -> None:
        """Put a cut tree back and take another of `among`, for as long as that improves the plot."""
        while self.cut.any():
            back, trials = self._with_each_back(self.cut)
            indices = self._indices(trials)
            gains = indices - indices[np.arange(len(back)), back, None]
            gains *= self._removable(among, trials) & (np.abs(self._weights - self._weights[back, None]) <= _ALIKE)
            trial, away = np.unravel_index(gains.argmax(), gains.shape)
            if gains[trial, away] < 1e-6:
                return
            self.standing[back[trial]], self.standing[away] = True, False

    def suppressed(self, tree: int) -> bool:
        """Whether its nearest standing neighbour is thicker."""
        return bool(self._dbh_m[np.where(self.standing, self._apart[tree], np.inf).argmin()] > self._dbh_m[tree])

    def _with_each_back(self, cut: Mask) -> tuple[Ints, Mask]:
        """The rows (m,) of some cut trees, and what stands (m, n) if just that one is put back."""
        back = np.flatnonzero(cut)
        return back, self.standing | (back[:, None] == np.arange(len(cut)))

    def _indices(self, standing: Mask) -> Floats:
        """For each of several choices (m, n) of what stands."""
        rivals = standing @ self._close
        freed = (standing & (rivals == 1)) @ self._close
        return (rivals > 0) + freed + standing @ self._pairs - self._worth

    def _removable(self, among: Mask, standing: Mask) -> Mask:
        """A tree with no neighbour within the spacing is spared, or a gap would open."""
        return among & standing & (standing @ self._neighbours > 0)
