"""The back end's part in a prior: it ties each piece to the flight, and says what has come of that."""

from dataclasses import asdict, replace

import numpy as np

from tree_perception.core.records import Grids, Result, Tree, tree_values
from tree_perception.harvest.stand_figures import M2_PER_HA
from tree_perception.harvest.stand_table import DOMINANT_PER_HA
from tree_perception.mapping.earth import FLOWN
from tree_perception.mapping.keyframe import Keyframe
from tree_perception.mapping.piece import Piece, SavedMap
from tree_perception.mapping.prior.flight import Flight
from tree_perception.mapping.prior.height_curve import HeightCurve
from tree_perception.mapping.prior.heights import curve_of
from tree_perception.mapping.prior.search import TOO_FEW
from tree_perception.mapping.prior.tie import Tie
from tree_perception.mapping.prior.unseen import unseen_trees
from tree_perception.mapping.stand_map import StandMap
from tree_perception.settings.drive import MapSettings


class Prior:
    """Any thread may hand it the `flight`, or say why there is none, and read `state`."""

    def __init__(self, settings: MapSettings) -> None:
        self._settings = settings
        self.flight: Flight | None = None
        self.why_no_flight = "it is still being prepared"
        self._tie: Tie | None = None

    @property
    def state(self) -> str:
        """For an operator."""
        return f"not placed: {problem}" if (problem := self._problem) else "placed"

    def add(self, stand: StandMap, keyframe: Keyframe, measured: bool) -> None:
        """Take a keyframe that the map has, with which its trees may have been `measured`."""
        stand.earth.expects_flight = bool(self._settings.prior or self.flight)
        if tie := self._tie_of(stand):
            if keyframe.fixes:
                tie.add_fix(keyframe.fixes[-1])
            if measured:
                tie.update()

    def settle(self, stand: StandMap) -> None:
        """Do what has been put off."""
        if tie := self._tie_of(stand):
            tie.update(final=True)

    def unseen_trees(self, stand: StandMap | None, grids: Grids | None) -> list[Tree]:
        """The flight's trees around the machine, where the `grids` of the current piece show no ground."""
        return unseen_trees(self._tie, grids, self._settings) if self._tie and self._tie.stand is stand else []

    def reported(self, result: Result, saved: SavedMap) -> Result:
        """The result of a map, with what the prior has done for it in its summary and warnings."""
        if not (self._settings.prior or self.flight):
            return result
        properties = saved.pieces.get(result.summary["piece"], Piece(0)).properties
        curve, tie = curve_of(properties), self._tie
        figures = {
            "source": self._settings.prior,
            "placed": bool(properties.get(FLOWN)),
            "tops": len(self.flight) if self.flight else None,
            "heights_given": sum(tree.height_source == "flight" for tree in result.trees),
            "top_scatter_m": tie.scatter_m if tie else None,
            "height_curve": asdict(curve) if curve else None,
            "dominant_height_m": _dominant_height_m(result, curve) if curve else None,
        }
        warnings = []
        if not figures["placed"]:
            warnings.append(f"The prior placed nothing: {self._problem or 'it placed only another piece of the map'}.")
        elif self._problem:
            warnings.append(f"The end of the drive was not found in the prior: {self._problem}.")
        return replace(result, summary=result.summary | {"prior": figures}, warnings=warnings + result.warnings)

    @property
    def _problem(self) -> str:
        if self.flight is None:
            return self.why_no_flight
        return self._tie.problem if self._tie else TOO_FEW

    def _tie_of(self, stand: StandMap) -> Tie | None:
        if self.flight and (self._tie is None or self._tie.stand is not stand):
            self._tie = Tie(self.flight, stand, self._settings)
        return self._tie


def _dominant_height_m(result: Result, curve: HeightCurve) -> float | None:
    """The mean height of the hundred thickest standing trees on a hectare. One without a height has the curve's."""
    seen = [tree for tree in result.trees if result.in_area is None or tree.id in result.in_area]
    measured = [tree for tree in seen if tree.dbh_m and tree.state == "standing"]
    dbh_m, heights_m = tree_values(measured, "dbh_m", "height_m").T
    if not (result.area_m2 and len(dbh_m)):
        return None
    thickest = np.argsort(-dbh_m)[: max(round(DOMINANT_PER_HA * result.area_m2 / M2_PER_HA), 1)]
    return float(np.where(np.isfinite(heights_m), heights_m, curve.height_m(dbh_m))[thickest].mean())
