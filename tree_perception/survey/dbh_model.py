"""A DBH for trees that show none, from their height, by a curve that is fitted to the user's own measurements.

The curve is  ln DBH = a + b ln(height - 1.3).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.records import BREAST_HEIGHT_M, Tree, tree_values
from tree_perception.io.user_tables.field_list import FieldList
from tree_perception.stems.taper import usual_volume_m3

LEAST_TREES, ENOUGH_PAIRED = 10, 20
LOWEST_M = 2.0
LEAST_SLOPE_SIGMAS = 2.0  # with a slope that is less sure, height says nothing about these diameters
LEAST_PAIRED_SLOPE_SIGMAS = 3.0  # stems and tops that are paired by chance give no slope
OUTLIER_SIGMAS = 3.5  # beyond it lie broken tops and typing errors
TOP_FROM_STEM_M = 2.0
TALLEST_SHARE = 1.3  # of the tallest tree that the curve was fitted to: it is not drawn further


@dataclass(frozen=True)
class DbhCurve:
    """The curve, and the trees that it was fitted to."""

    a: float
    b: float
    scatter: float  # of ln DBH about it
    covariance: Floats  # (2, 2) of a and b
    trees: int
    heights_m: tuple[float, float]  # the lowest and the tallest
    rmse_m: float

    @property
    def slope_sigmas(self) -> float:
        return self.b / max(math.sqrt(self.covariance[1, 1]), 1e-12)

    def covers(self, height_m: float) -> bool:
        return LOWEST_M <= height_m <= TALLEST_SHARE * self.heights_m[1]

    def at(self, height_m: float) -> tuple[float, float]:
        """The mean DBH of trees of this height, and how far one of them strays from it."""
        terms = np.array([1, math.log(height_m - BREAST_HEIGHT_M)])
        dbh_m = math.exp(self.a + self.b * terms[1] + self.scatter**2 / 2)
        return dbh_m, dbh_m * math.sqrt(self.scatter**2 + terms @ self.covariance @ terms)


def require_enough(measured: FieldList) -> None:
    """Refuse a list that can give no curve, whatever the survey shows."""
    usable = np.isfinite(measured.height_m) | np.isfinite(measured.places).all(axis=1)
    if usable.sum() < LEAST_TREES:
        raise InputError(
            f"a curve needs {LEAST_TREES} trees with a measured DBH and either a height or a place, and it has "
            f"{usable.sum()}. Head its columns dbh_cm and height_m, or dbh_cm, x and y"
        )


def fit_curve(measured: FieldList, trees: list[Tree]) -> DbhCurve | None:
    """The curve of the measured trees; None if too few have a height, or their DBH does not rise with it.

    Those that own a top among the survey's `trees` are the kind that the curve is for, and take its height. Only if
    they are few do the others count too, by their measured heights: suppressed trees are more slender.
    """
    heights_m, of_tops = measured.height_m, _heights_of_tops(measured, trees)
    paired = _fit(of_tops, measured.dbh_m)
    if paired and paired.slope_sigmas >= LEAST_PAIRED_SLOPE_SIGMAS:
        if paired.trees >= ENOUGH_PAIRED:
            return paired
        heights_m = np.where(np.isnan(heights_m), of_tops, heights_m)
    curve = _fit(heights_m, measured.dbh_m)
    return curve if curve and curve.slope_sigmas >= LEAST_SLOPE_SIGMAS else None


def with_modelled_dbh(tree: Tree, curve: DbhCurve) -> Tree:
    """`tree` with a DBH and a volume from the curve, unless it has a DBH, or no height that the curve covers."""
    if tree.dbh_m is not None or tree.height_m is None or not curve.covers(tree.height_m):
        return tree
    dbh_m, sigma_m = curve.at(tree.height_m)
    volume_m3 = usual_volume_m3(dbh_m, tree.height_m)
    return replace(
        tree,
        dbh_m=dbh_m,
        dbh_sigma_m=sigma_m,
        dbh_modelled=True,
        dbh_extrapolated=True,
        volume_m3=volume_m3,
        volume_extrapolated_m3=volume_m3,
    )


def _heights_of_tops(measured: FieldList, trees: list[Tree]) -> Floats:
    """The height of each measured tree that owns a top: it is the thickest of the stems that this top is nearest to."""
    tops = tree_values([tree for tree in trees if tree.height_m], "x", "y", "height_m")
    placed = np.flatnonzero(np.isfinite(measured.places).all(axis=1))
    placed = placed[np.argsort(-measured.dbh_m[placed], kind="stable")]
    nearest = cKDTree(tops[:, :2]).query(measured.places[placed], distance_upper_bound=TOP_FROM_STEM_M)[1]
    owned, thickest = np.unique(nearest, return_index=True)
    heights_m = np.full(len(measured.dbh_m), np.nan)
    heights_m[placed[thickest]] = np.append(tops[:, 2], np.nan)[owned]
    return heights_m


def _fit(heights_m: Floats, dbh_m: Floats) -> DbhCurve | None:
    """By least squares, from a line through the medians of the lower and the taller half, without the outliers."""
    known = heights_m >= LOWEST_M
    heights_m, dbh_m = heights_m[known], dbh_m[known]
    if len(heights_m) < LEAST_TREES or not np.ptp(heights_m):
        return None
    terms = np.column_stack([np.ones(len(heights_m)), np.log(heights_m - BREAST_HEIGHT_M)])
    logs = np.log(dbh_m)
    halves = np.array_split(np.argsort(heights_m, kind="stable"), 2)
    medians = [np.median(terms[half], axis=0) for half in halves], [np.median(logs[half]) for half in halves]
    line = np.linalg.lstsq(np.array(medians[0]), np.array(medians[1]), rcond=None)[0]
    for _ in range(3):
        misses = abs(logs - terms @ line)
        kept = misses <= OUTLIER_SIGMAS * 1.4826 * np.median(misses) + 1e-9
        line = np.linalg.lstsq(terms[kept], logs[kept], rcond=None)[0]
    terms, logs, heights_m = terms[kept], logs[kept], heights_m[kept]
    variance = float(np.sum((logs - terms @ line) ** 2)) / (len(logs) - 2)
    errors_m = np.exp(terms @ line + variance / 2) - dbh_m[kept]
    return DbhCurve(
        a=float(line[0]),
        b=float(line[1]),
        scatter=math.sqrt(variance),
        covariance=variance * np.linalg.pinv(terms.T @ terms),
        trees=len(logs),
        heights_m=(float(heights_m.min()), float(heights_m.max())),
        rmse_m=math.sqrt(np.mean(errors_m**2)),
    )
