"""The back end's part in a prior: it ties each piece to the flight, and says what has come of that."""

from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.dates import as_date
from tree_perception.core.errors import InputError
from tree_perception.core.records import Grids, Result, Tree, tree_values
from tree_perception.harvest.stand_figures import M2_PER_HA
from tree_perception.harvest.stand_table import DOMINANT_PER_HA
from tree_perception.io.crs import to_degrees
from tree_perception.mapping.earth import FLOWN
from tree_perception.mapping.keyframe import Keyframe
from tree_perception.mapping.piece import Piece, SavedMap
from tree_perception.mapping.prior.flight import Flight
from tree_perception.mapping.prior.height_curve import HeightCurve
from tree_perception.mapping.prior.heights import GROWTH, curve_of
from tree_perception.mapping.prior.search import TOO_FEW
from tree_perception.mapping.prior.tie import Hint, Tie
from tree_perception.mapping.stand_map import StandMap
from tree_perception.settings.drive import MapSettings

_NOTABLE_GROWTH_M = 1.0  # that rests on the setting alone
_UNDATED = "the stems have no date: set the lidar's clock, or give a list a column year"
_OUTSIDE_M = 100.0  # from every top, where a suggested place cannot be meant


class Suggestion(NamedTuple):
    """Where the operator says that the machine is."""

    xy: Floats  # (2,)
    sigma_m: float
    in_own_system: bool  # as the prior's file has it; or else in metres east and north of the flight's middle


class Prior:
    """Any thread may hand it the `flight`, or say why there is none, and read `state`."""

    def __init__(self, settings: MapSettings) -> None:
        self._settings = settings
        self.flight: Flight | None = None
        self.why_no_flight = "it is still being prepared"
        self._tie: Tie | None = None
        self._date_s: float | None = None  # of the latest keyframe
        self._suggested: tuple[StandMap, int, Floats, Suggestion] | None = None  # while the flight is being prepared

    @property
    def is_wanted(self) -> bool:
        """Whether there is a prior, or one is being prepared."""
        return bool(self._settings.prior or self.flight)

    @property
    def state(self) -> str:
        """For an operator."""
        return f"not placed: {problem}" if (problem := self._problem) else "placed"

    def add(self, stand: StandMap, keyframe: Keyframe, measured: bool) -> None:
        """Take a keyframe that the map has, with which its trees may have been `measured`."""
        stand.earth.expects_flight = self.is_wanted
        self._date_s = as_date(keyframe.pose.stamp_s)
        if tie := self._tie_of(stand):
            if keyframe.fixes:
                tie.add_fix(keyframe.fixes[-1])
            if measured:
                tie.update()

    def settle(self, stand: StandMap) -> None:
        """Do what has been put off."""
        if tie := self._tie_of(stand):
            tie.update(final=True)

    def suggest(self, stand: StandMap, place: Floats, suggestion: Suggestion) -> None:
        """Look there first for the machine, which is at `place` in odom. Raises InputError if that is of no use."""
        if not self._problem:
            raise InputError("the place in the prior is known already")
        self._suggested = stand, stand.graph.latest, place, suggestion
        if self.flight and self._in_flight(suggestion) is None:
            self._suggested = None
            system = ", in its own coordinates" if suggestion.in_own_system else ""
            raise InputError(f"{suggestion.xy[0]:.1f}, {suggestion.xy[1]:.1f} lies outside the prior{system}")

    def unseen_trees(self, stand: StandMap | None, grids: Grids | None) -> list[Tree]:
        """The flight's trees within `map.window_m` around the machine, where the current piece's `grids` show none."""
        overlay = stand and stand.flight_overlay()
        return overlay.trees(self._window(stand.way()[-1:]), grids) if stand and overlay else []

    def unseen_terrain(self, stand: StandMap | None, grids: Grids | None) -> Grids | None:
        """Likewise its terrain."""
        overlay = stand and stand.flight_overlay()
        return overlay.terrain(self._window(stand.way()[-1:]), grids) if stand and overlay else None

    def reported(self, result: Result, saved: SavedMap) -> Result:
        """The result of a map, with what the prior has done for it, and what that shows beyond the lidar's view."""
        if not self.is_wanted:
            return result
        piece, tie = saved.pieces.get(result.summary["piece"], Piece(0)), self._tie
        more: dict[str, Any] = {"top_scatter_m": tie.scatter_m if tie else None}
        if tie and tie.stand.number == piece.number and (overlay := tie.overlay(whole=True)):
            limits, grids = self._window(tie.stand.way()), result.grids
            unseen = overlay.trees(limits, grids)
            result = replace(result, unseen_trees=unseen, unseen_terrain=overlay.terrain(limits, grids))
            more["tops_without_a_stem"] = len(overlay.places(limits, None)) - len(unseen)
        warnings = []
        if not piece.properties.get(FLOWN):
            warnings.append(f"The prior placed nothing: {self._problem or 'it placed only another piece of the map'}.")
        elif self._problem:
            warnings.append(f"The end of the drive was not found in the prior: {self._problem}.")
        result = replace(result, warnings=warnings + result.warnings)
        return with_figures(result, piece, self.flight, self._settings, more)

    def _window(self, way: Floats) -> Floats:
        """The least and the greatest x and y (2, 2) that the live grids cover along a way."""
        half_m = self._settings.window_m / 2
        return np.array([way[:, :2].min(axis=0) - half_m, way[:, :2].max(axis=0) + half_m])

    def _in_flight(self, suggestion: Suggestion) -> complex | None:
        """None if it lies outside."""
        flight, (east, north) = self.flight, suggestion.xy
        assert flight
        if suggestion.in_own_system and flight.crs and flight.plane:
            degrees = to_degrees(suggestion.xy[None], flight.crs)[0]
            east, north, _ = flight.plane.to_metres(np.append(degrees, flight.plane.altitude_m))[0]
        place = complex(east, north)
        return place if abs(flight.places - place).min() < _OUTSIDE_M + suggestion.sigma_m else None

    @property
    def _problem(self) -> str:
        if self.flight is None:
            return self.why_no_flight
        return self._tie.problem if self._tie else TOO_FEW

    def _tie_of(self, stand: StandMap) -> Tie | None:
        if self.flight and (self._tie is None or self._tie.stand is not stand):
            self._tie = Tie(self.flight, stand, self._settings, self._date_s)
        if self._tie and self._suggested:
            (of_stand, node, place, suggestion), self._suggested = self._suggested, None
            if of_stand is stand and (in_flight := self._in_flight(suggestion)) is not None:
                self._tie.suggest(Hint(node, place, in_flight, suggestion.sigma_m))
        return self._tie


def with_figures(
    result: Result, piece: Piece, flight: Flight | None, settings: MapSettings, more: dict[str, Any] | None = None
) -> Result:
    """The result of a piece, with `prior` in its summary, and warnings of what its heights rest on."""
    curve, growth = curve_of(piece.properties), piece.properties.get(GROWTH)
    given = sum(tree.height_source == "flight" for tree in result.trees)
    figures = {
        "source": settings.prior,
        "placed": bool(piece.properties.get(FLOWN)),
        "tops": len(flight) if flight else None,
        "heights_given": given,
        "growth": growth,
        "height_curve": asdict(curve) if curve else None,
        "dominant_height_m": _dominant_height_m(result, curve) if curve else None,
    }
    warnings = list(flight.warnings) if flight else []
    if given and growth and growth["source"] is None:
        undated = "the flight's date is not known: set map.prior_year" if flight and not flight.flown_s else _UNDATED
        warnings.append(f"The prior's heights are as they were flown, without the growth since, because {undated}.")
    elif given and growth and growth["source"] == "date" and abs(growth["height_m"]) > _NOTABLE_GROWTH_M:
        warnings.append(
            f"The prior's heights include {growth['height_m']:+.1f} m of growth in {growth['years']:.1f} years, which "
            "is assumed, not measured: check map.prior_growth_m_per_year."
        )
    summary = result.summary | {"prior": figures | (more or {})}
    return replace(result, summary=summary, warnings=result.warnings + warnings)


def _dominant_height_m(result: Result, curve: HeightCurve) -> float | None:
    """The mean height of the hundred thickest standing trees on a hectare. One without a height has the curve's."""
    seen = [tree for tree in result.trees if result.in_area is None or tree.id in result.in_area]
    measured = [tree for tree in seen if tree.dbh_m and tree.state == "standing"]
    dbh_m, heights_m = tree_values(measured, "dbh_m", "height_m").T
    if not (result.area_m2 and len(dbh_m)):
        return None
    thickest = np.argsort(-dbh_m)[: max(round(DOMINANT_PER_HA * result.area_m2 / M2_PER_HA), 1)]
    return float(np.where(np.isfinite(heights_m), heights_m, curve.height_m(dbh_m))[thickest].mean())
