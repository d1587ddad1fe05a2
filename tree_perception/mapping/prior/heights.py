"""The heights that a flight has given a piece's trees, as the piece keeps them and as its tree list shows them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from tree_perception.core.records import Tree
from tree_perception.mapping.prior.height_curve import HeightCurve, fit_height_curve
from tree_perception.mapping.tree import Fate
from tree_perception.stems.records import Sighting
from tree_perception.stems.taper import fit_taper, usual_volume_m3

# Among a piece's properties: each tree's top by its id, the stand's height curve, and the growth that is in both.
TOPS, CURVE, GROWTH = "flight_tops", "height_curve", "flight_growth"
Top = Sequence[float | None]  # height and crown area
_NO_TOP = None, None
_MODELLED_STEP_M = 0.5  # that a height from the curve is rounded to, so that a new curve changes few volumes


class Heights:
    """Gives rows their heights. It remembers them, because a volume takes time."""

    def __init__(self) -> None:
        self._volumes: dict[int, tuple[Any, dict[str, Any]]] = {}  # by id: what the columns came from, and those

    def given_to(self, trees: list[Tree], properties: Mapping[str, Any]) -> list[Tree]:
        """A height that was measured from the ground stays. One from the curve goes only into the volume."""
        tops, curve = properties.get(TOPS) or {}, curve_of(properties)
        if not tops:
            return trees
        own = (top_of((tree.id, *(tree.former_ids or "").split()), tops) for tree in trees)
        return [self._row(tree, top or _NO_TOP, curve) for tree, top in zip(trees, own, strict=True)]

    def _row(self, tree: Tree, top: Top, curve: HeightCurve | None) -> Tree:
        height_m, crown_area_m2 = top
        columns: dict[str, Any] = {"crown_area_m2": tree.crown_area_m2 or crown_area_m2}
        if tree.height_m is None:
            if height_m:
                columns |= {"height_m": height_m, "height_source": "flight"}
            elif curve and tree.dbh_m:
                height_m = _MODELLED_STEP_M * round(float(curve.height_m(np.array(tree.dbh_m))) / _MODELLED_STEP_M)
            if height_m:
                columns |= self._volume(tree, height_m)
        return replace(tree, **columns)

    def _volume(self, tree: Tree, height_m: float) -> dict[str, Any]:
        source = tree.curve, tree.dbh_m, height_m
        if tree.id not in self._volumes or self._volumes[tree.id][0] != source:
            columns = {}
            if taper := fit_taper(tree.curve, height_m):
                columns = {"volume_m3": taper.volume_m3, "volume_extrapolated_m3": taper.volume_extrapolated_m3}
            elif tree.dbh_m:
                columns = dict.fromkeys(("volume_m3", "volume_extrapolated_m3"), usual_volume_m3(tree.dbh_m, height_m))
            self._volumes[tree.id] = source, columns
        return self._volumes[tree.id][1]


def kept_top(height_m: float, crown_area_m2: float) -> list[float | None]:
    """An entry of the property `TOPS`."""
    return [round(float(value), 2) if np.isfinite(value) else None for value in (height_m, crown_area_m2)]


def stand_curve(trees: Iterable[tuple[int, Sighting, Fate]], tops: Mapping[str, Top]) -> dict[str, float] | None:
    """The property `CURVE`, from those trees with a DBH that have a height from the ground or in `tops`."""
    sizes = [
        (2 * stem.radius_m, fate.height_m or tops.get(str(tree_id), _NO_TOP)[0])
        for tree_id, stem, fate in trees
        if stem.dbh_sigma_m and not fate.pole
    ]
    curve = fit_height_curve(*np.array(sizes, float).reshape(-1, 2).T)
    return asdict(curve) if curve else None


def curve_of(properties: Mapping[str, Any]) -> HeightCurve | None:
    """The one that a piece keeps."""
    return HeightCurve(**kept) if (kept := properties.get(CURVE)) else None


def top_of(ids: Iterable[int | str], tops: Mapping[str, Top]) -> Top | None:
    """That of a tree which has had these `ids`, the present one first."""
    return next((tops[str(tree_id)] for tree_id in ids if str(tree_id) in tops), None)
