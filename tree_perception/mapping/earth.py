"""What ties a map to the Earth: gravity makes it level, and fixes or a flight give its place and shape."""

import math
from array import array
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.geometry.poses import UP, rotation_between, transform
from tree_perception.core.readings import Vertical
from tree_perception.core.records import Tree, tree_values
from tree_perception.mapping.pose_graph import EARTH, LOOSE, SAVED, Edge, PoseGraph, each_to_map
from tree_perception.mapping.prior.feet import Feet
from tree_perception.mapping.prior.heights import CURVE, TOPS, Heights
from tree_perception.sensors.gnss.anchoring import DISAGREES, OTHER_CLOCK, Anchoring, fit_anchor
from tree_perception.sensors.gnss.receiver import PairedFix
from tree_perception.stems.lean import mean_direction

ANCHOR, LEVELLED = "earth_anchor", "levelled_by_gravity"  # among a saved map's properties
FLOWN = "placed_by_flight"
_VERTICAL_NODES = 10  # that share one measure of gravity: the filter's next ones are much the same measure
_LEAST_TILT_RAD = 0.0005
_STAND_LEANS_RAD = np.radians([0.1, 0.3, 1.0, 3.0])  # how far a whole stand may lean, each taken to be as likely
_REFIT_FIXES, _REFIT_GROWTH = 5, 1.05
_NODE, _TIME, _CLAIMED, _PLACE, _ANTENNA = 0, 1, 2, slice(3, 6), slice(6, 9)  # columns of a fix


class Earth:
    """It keeps the piece's `properties` up to date."""

    def __init__(self, graph: PoseGraph, properties: dict[str, Any]) -> None:
        self._graph, self._properties = graph, properties
        self.anchor: Anchor | None = None
        self._saved: Anchor | None = None  # of the pieces that have joined
        self.problem = ""  # why this drive's fixes have not placed the map
        self._may_level = True  # not in the frame of another piece that gravity has not levelled
        self._verticals: dict[int, tuple[int, Vertical]] = {}
        self._fixes, self._fitted = array("d"), 0
        self._lead_s: float | None = None  # this and the next as in the latest `PairedFix`
        self._taken_off_s = 0.0
        self._anchoring: Anchoring | None = None
        self.expects_flight = False
        self._feet: Feet | None = None
        self._heights = Heights()
        self._rows: dict[int, tuple[Tree, Tree]] = {}  # by id: without and with latitude and longitude

    @property
    def levels(self) -> bool:
        """Whether gravity says how the map is to be tilted."""
        return bool(self._verticals)

    @property
    def has_fixes(self) -> bool:
        """Whether this drive has had any."""
        return bool(self._fixes)

    @property
    def may_straighten(self) -> bool:
        """Whether fixes or a flight must be free to bend out the curve of odometry that has no IMU."""
        return (self.has_fixes or self.expects_flight) and not self.levels

    @property
    def holds(self) -> bool:
        """Whether there is anything for the pose graph."""
        return self.levels or self._anchoring is not None or self._feet is not None

    def add(self, vertical: Vertical | None, fixes: tuple[PairedFix, ...]) -> None:
        """Take what came with a keyframe."""
        node = self._graph.latest
        if vertical and self._may_level:
            kept = self._verticals.get(node // _VERTICAL_NODES)
            if kept is None or vertical.sigma_rad < 1.5 * kept[1].sigma_rad:
                self._verticals[node // _VERTICAL_NODES], self._properties[LEVELLED] = (node, vertical), True
        for fix in fixes:
            self._fixes.extend([node, fix.time_s, fix.claimed_m, *fix.place, *fix.antenna])
            self._lead_s, self._taken_off_s = fix.lead_s, fix.taken_off_s
        more = _REFIT_FIXES if self.anchor else 1  # a machine that waits for its place stands, and gets few fixes
        if len(self._fixes) // 9 >= max(self._fitted + more, self._fitted * _REFIT_GROWTH):
            self.fit()

    def hold_to(self, feet: Feet) -> None:
        """Take all the stems that a flight has placed. They overrule the fixes and a saved anchor."""
        self._feet, self._properties[FLOWN] = feet, True
        self._set_anchor(self._flown_anchor(feet))

    def askew(self) -> bool:
        """Whether the map has left the flight at the machine, or is tilted there by more than gravity allows."""
        if self._feet and self._feet.astray(self._graph):
            return True
        if not self._verticals:
            return False
        node, vertical = self._verticals[max(self._verticals)]
        tilt_rad = math.hypot(*(self._graph.map_from_odom[node, :2, :3] @ vertical.up))
        return tilt_rad > 2 * (vertical.sigma_rad + _LEAST_TILT_RAD)

    def fit(self) -> None:
        """Find the anchor anew, from all the fixes or the flight, and the pose graph as it is."""
        self._fit_fixes()
        if self._feet:
            self._set_anchor(self._flown_anchor(self._feet))

    def _flown_anchor(self, feet: Feet) -> Anchor:
        """A flight's heights are seldom above the ellipsoid, so the altitude is that of the fixes, if any."""
        if self._anchoring is None:
            return feet.anchor(self._graph)
        graph, fixed = self._graph, self._anchoring.anchor
        anchor = feet.anchor(graph, fixed.sigma_m(graph.to_map(-1, graph.places[-1])))
        up_m = anchor.plane.to_metres(fixed.to_degrees(np.zeros(3)))[0, 2]
        return replace(anchor, origin=np.append(anchor.origin[:2], up_m), height_sigma_m=fixed.height_sigma_m)

    def _fit_fixes(self) -> None:
        if not self._fixes:
            return
        rows, self._fitted = self._table(), len(self._fixes) // 9
        fixes = rows[:, _TIME], rows[:, _PLACE], rows[:, _CLAIMED]
        found = fit_anchor(*fixes, self._antennas(rows), self._saved, self._lead_s)
        if found in (DISAGREES, OTHER_CLOCK):  # what the first fixes said no longer holds
            self._set_anchor(self._saved)
        if isinstance(found, str):
            self.problem, self._anchoring = found, None
            return
        self.problem, self._anchoring = "", found
        self._set_anchor(found.anchor)

    def move(self, change: Floats) -> None:
        """The piece has been given another frame."""
        self._saved = self._saved and self._saved.moved(change)
        self._set_anchor(self.anchor and self.anchor.moved(change))

    def join(self, properties: Mapping[str, Any], in_its_frame: bool) -> None:
        """Go on from what another piece knows, which is given in the map frame."""
        if in_its_frame:
            self._may_level = self._properties[LEVELLED] = properties.get(LEVELLED) is True
            self._verticals = self._verticals if self._may_level else {}
        if (anchor := Anchor.from_json(properties.get(ANCHOR))) and (in_its_frame or not self._saved):
            self._saved = anchor
            self._set_anchor(anchor)
        if properties.get(FLOWN):
            self._properties[FLOWN], self._properties[CURVE] = True, properties.get(CURVE)
            self._properties[TOPS] = {**properties.get(TOPS, {}), **self._properties.get(TOPS, {})}
        self.fit()

    def come_apart(self) -> None:
        """Forget what the other pieces knew."""
        self._saved, self._may_level, self._properties[LEVELLED] = None, True, self.levels
        self._properties[FLOWN] = self._feet is not None
        self._set_anchor(None)
        self.fit()

    @property
    def unsure(self) -> bool:
        """Whether gravity is known so roughly that the stems could add to it, as before the machine has turned."""
        return self.levels and self._best_vertical()[1].sigma_rad > _STAND_LEANS_RAD[0]

    def edges(self, leans: Floats | None = None) -> list[Edge]:
        """For the pose graph as it is now. `leans` (n, 2) are those of the stems in the map frame."""
        nudge = np.zeros(3) if leans is None else self._towards_stems(leans)
        edges, graph = self._fix_edges(self._anchoring) if self._anchoring else [], self._graph
        if self._feet:
            edges += self._feet.edges(graph)
        for node, vertical in self._verticals.values():
            rotation, sigma_rad = graph.map_from_odom[node, :3, :3], math.hypot(vertical.sigma_rad, _LEAST_TILT_RAD)
            level = transform(rotation_between(rotation @ vertical.up + nudge, UP) @ rotation, np.zeros(3))
            edges.append(
                Edge(node, SAVED, level, graph.places[node], np.array([LOOSE] * 3 + [sigma_rad] * 2 + [LOOSE]))
            )
        return edges

    def located(self, trees: list[Tree]) -> list[Tree]:
        """The trees with their latitude and longitude and what a flight says of them, if the map has its place."""
        if self.anchor is None:
            return trees
        new = [tree for tree in trees if tree.id not in self._rows or self._rows[tree.id][0] is not tree]
        rows = self._heights.given_to(on_earth(new, self.anchor), self._properties)
        self._rows.update((tree.id, (tree, row)) for tree, row in zip(new, rows, strict=True))
        return [self._rows[tree.id][1] for tree in trees]

    @property
    def level_sigma_deg(self) -> float | None:
        """How well gravity is known, if it levels the piece."""
        return math.degrees(self._best_vertical()[1].sigma_rad) if self._verticals else None

    @property
    def clock_offset_s(self) -> float | None:
        """How far the fixes' stamps are ahead of the scans', if they have placed the piece."""
        return self._taken_off_s + self._anchoring.clock.ahead_s if self._anchoring else None

    def _set_anchor(self, anchor: Anchor | None) -> None:
        self.anchor, self._rows, self._properties[ANCHOR] = anchor, {}, anchor and anchor.as_json()

    def _best_vertical(self) -> tuple[int, Vertical]:
        return min(self._verticals.values(), key=lambda kept: kept[1].sigma_rad)

    def _towards_stems(self, leans: Floats) -> Floats:
        """How far to go from gravity's vertical towards the stems'. The further apart, the likelier the stand leans."""
        (node, vertical), stems_up = self._best_vertical(), mean_direction(leans)
        if stems_up is None:
            return np.zeros(3)
        apart = stems_up - self._graph.map_from_odom[node, :3, :3] @ vertical.up
        chance = float(np.median(((leans - stems_up[:2]) ** 2).sum(axis=1))) / len(leans)
        variances = vertical.sigma_rad**2 + chance + _STAND_LEANS_RAD**2
        likelihoods = np.exp(-(apart @ apart) / variances / 2) / variances + 1e-300
        return apart * np.average(vertical.sigma_rad**2 / variances, weights=likelihoods)

    def _table(self) -> Floats:
        return np.array(self._fixes).reshape(-1, 9)

    def _antennas(self, rows: Floats) -> Floats:
        return each_to_map(self._graph.map_from_odom[rows[:, _NODE].astype(int)], rows[:, _ANTENNA])

    def _fix_edges(self, found: Anchoring) -> list[Edge]:
        """One for each node, from the mean of its fixes. Those of one wander of the error count as one."""
        rows = self._table()[: len(found.steady)][found.steady]
        sigmas_m, has_height = found.sigmas_m[found.steady], np.isfinite(rows[:, _PLACE][:, 2])
        anchor = self.anchor or found.anchor  # which may be a flight's
        misses = anchor.to_map(np.nan_to_num(rows[:, _PLACE])) - self._antennas(rows) - found.moves[found.steady]
        spacing_s = np.maximum(np.abs(np.gradient(rows[:, _TIME])), 0.1)
        weights = np.tanh(spacing_s / (2 * found.wander_s)) / sigmas_m**2
        weights = weights[:, None] * np.column_stack([np.ones((len(rows), 2)), has_height / 4 + 1e-12])
        nodes: Ints = rows[:, _NODE].astype(int)
        starts = np.flatnonzero(np.diff(nodes, prepend=-1))
        totals = np.add.reduceat(weights, starts)
        shifts = np.add.reduceat(weights * misses * np.where(has_height[:, None], 1, [1, 1, 0]), starts) / totals
        places = np.add.reduceat(weights[:, :1] * rows[:, _ANTENNA], starts) / totals[:, :1]
        poses, free = self._graph.map_from_odom, np.full(3, LOOSE)
        return [
            Edge(
                node,
                EARTH,
                transform(np.eye(3), shift) @ poses[node],
                place,
                np.append(np.minimum(total**-0.5, LOOSE), free),
                True,
            )
            for node, shift, place, total in zip(nodes[starts].tolist(), shifts, places, totals, strict=True)
        ]


def on_earth(trees: list[Tree], anchor: Anchor) -> list[Tree]:
    """The trees with their latitude and longitude."""
    points = tree_values(trees, "x", "y", "z")
    places = zip(trees, anchor.to_degrees(points).tolist(), anchor.sigmas_m(points).tolist(), strict=True)
    return [replace(tree, latitude=at[0], longitude=at[1], earth_sigma_m=sigma_m) for tree, at, sigma_m in places]


def earth_figures(anchor: Anchor, points: Floats) -> dict[str, Any]:
    """For a result. The uncertainty is the largest among `points` (n, 2)."""
    latitude, longitude, altitude_m = anchor.to_degrees(np.zeros(3))[0].tolist()
    return {
        "origin": f"{latitude:.8f} {longitude:.8f}",
        "altitude_m": altitude_m if anchor.height_sigma_m else None,
        "heading_deg": math.degrees(anchor.heading_rad),
        "heading_sigma_deg": math.degrees(math.sqrt(anchor.covariance[2, 2])),
        "sigma_m": max(map(anchor.sigma_m, points[:: len(points) // 200 + 1]), default=None),
    }
