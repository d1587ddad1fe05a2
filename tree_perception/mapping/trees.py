"""The tree map: each tree gathers the sightings of every pass, and keeps its id."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.records import StemSection, Tree
from tree_perception.mapping.discs import Disc, Discs
from tree_perception.mapping.pose_graph import PoseGraph
from tree_perception.stems.records import Landmarks, Sighting, moved
from tree_perception.stems.taper import fit_taper

_DRIFT_M = 0.2  # by which a tree of an earlier pass may lie off
_UNMEASURED_M = 0.2  # by which a stem without a DBH may reach further than what was seen of it
_NEARLY_M = 0.1
_THIN_RADIUS_M = 0.05
_MOST_VISITS = 4
_WORSE = 1.5  # times less certain, for a later diameter not to replace an earlier one


@dataclass
class Visit:
    """A sighting, in the odom of its node."""

    sighting: Sighting
    node: int
    live: bool  # the machine has stayed near since, so that no drift separates them


@dataclass
class MappedTree:
    """One tree of the map."""

    id: int
    visits: list[Visit]
    felled: bool = False
    felled_at_s: float | None = None  # by the scans' stamps
    felled_within_s: float | None = None
    height_m: float | None = None  # where its top was seen
    pole: bool = False  # which is a landmark and an obstacle, but in no tree list
    merged: Sighting | None = None  # of the visits, in the map frame
    row: Tree | None = None
    row_moved: bool = False  # its place is out of date, but not its measurements


class TreeMap:
    """`changed` and `removed` collect ids until the map's store takes them."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self.by_id: dict[int, MappedTree] = {}
        self.next_id = 1
        self.changed: set[int] = set()
        self.removed: set[int] = set()
        self.followed: frozenset[int] = frozenset()  # keys: two stems that odometry follows at once are two trees
        self._live: dict[int, tuple[MappedTree, Visit]] = {}  # by the sighting's key
        self._discs = Discs()  # in the map frame

    def add(self, sighting: Sighting, node: int) -> None:
        """Bring a stem of the current pass up to date, or give it to the tree that stands there, or to a new one."""
        visit = Visit(sighting, node, True)
        if known := self._live.get(sighting.key):
            tree, last = known
            if not tree.felled:
                last.sighting, last.node = _with_better_diameter(sighting, last.sighting), node
                self._refresh(tree)
                self._drop_slivers(tree)
            if not tree.felled or _coincide(sighting, last.sighting):
                return
            last.live = False  # odometry has slid from the stump to a neighbour
        self._attach(visit, tree := self._tree_at(visit) or self.plant(self.next_id))
        self._drop_slivers(tree)

    def note_followed(self, keys: frozenset[int]) -> None:
        """Take the keys that odometry follows now. One that it has let go may have been a sliver."""
        gone, self.followed = self.followed - keys, keys
        for key in sorted(gone):
            if known := self._live.get(key):
                self._drop_slivers(known[0])

    def plant(self, tree_id: int, saved: Visit | None = None, felled: bool = False) -> MappedTree:
        """Begin a tree, or restore a saved one."""
        self.by_id[tree_id] = tree = MappedTree(tree_id, [saved] if saved else [], felled)
        self.next_id = max(self.next_id, tree_id + 1)
        if saved:
            tree.height_m, tree.pole = saved.sighting.height_m, saved.sighting.pole
            self._refresh(tree)
        return tree

    def set_felled(
        self, tree: MappedTree, felled: bool, at_s: float | None = None, within_s: float | None = None
    ) -> None:
        """Change a tree's state."""
        tree.felled, tree.felled_at_s, tree.felled_within_s = (True, at_s, within_s) if felled else (False, None, None)
        self._refresh(tree)

    def set_top(self, tree: MappedTree, height_m: float | None, pole: bool) -> None:
        """Say how high a stem is, and whether it is a pole."""
        if (height_m, pole) != (tree.height_m, tree.pole):
            tree.height_m, tree.pole = height_m, pole
            self._refresh(tree)

    def live(self) -> list[tuple[MappedTree, Sighting]]:
        """The standing trees of the current pass, each as last sighted in odom."""
        latest = {tree.id: (tree, visit.sighting) for tree, visit in self._live.values()}
        return [(tree, sighting) for tree, sighting in latest.values() if not tree.felled]

    def remove(self, tree: MappedTree) -> None:
        """Take back what proved to be no tree. Its id is not used again."""
        for visit in tree.visits:
            self._live.pop(visit.sighting.key, None)
        del self.by_id[tree.id]
        self._discs.discard(tree.id)
        self.changed.discard(tree.id)
        self.removed.add(tree.id)

    def leave(self, position: Floats | None, beyond_m: float = 0.0) -> None:
        """End the visits further than `beyond_m` from `position` in odom; all of them if it is None."""
        for key, (_, visit) in list(self._live.items()):
            if position is None or math.dist(visit.sighting.centre[:2], position[:2]) > beyond_m:
                visit.live = False
                del self._live[key]

    def follow(self, nodes: Ints) -> None:
        """After `nodes` have moved: move their trees, and join each live one to an older one that it now meets."""
        moved = set(nodes.tolist())
        for tree in self.by_id.values():
            if any(visit.node in moved for visit in tree.visits):
                row = tree.row
                self._refresh(tree)
                tree.row, tree.row_moved = row, True
        for tree, visit in list(self._live.values()):
            older = self._tree_at(visit, before=tree.id)
            if older and all(other.live for other in tree.visits):
                tree.visits = [other for other in tree.visits if other is not visit]
                self._refresh(tree) if tree.visits else self.remove(tree)
                self._attach(visit, older)
        for tree, visit in list(self._live.values()):
            if visit.sighting.dbh_sigma_m is None and tree.id in self.by_id:
                self._drop_slivers(tree)

    def near(self, xy: Floats, radius_m: float) -> list[MappedTree]:
        """The trees around a place in the map frame."""
        return [self.by_id[tree_id] for tree_id in self._discs.within(float(xy[0]), float(xy[1]), radius_m)]

    def standing(self, xy: Floats, radius_m: float) -> Floats:
        """Rows of x, y and radius of the standing trees around a place in the map frame."""
        trees = [tree for tree in self.near(xy, radius_m) if not tree.felled]
        discs = np.array([self._discs[tree.id] for tree in trees]).reshape(-1, 3)
        discs[:, 2] += [_UNMEASURED_M * all(v.sighting.dbh_sigma_m is None for v in tree.visits) for tree in trees]
        return discs

    def earlier(self, xy: Floats, radius_m: float, nodes: range) -> tuple[Landmarks, list[int]]:
        """The standing trees around a place as earlier passes at `nodes` saw them, in the map frame, with the nodes."""
        standing = (tree for tree in self.near(xy, radius_m) if not tree.felled)
        passes = ([visit for visit in tree.visits if not visit.live and visit.node in nodes] for tree in standing)
        visits = [min(visits, key=lambda visit: visit.sighting.sigma_m) for visits in passes if visits]
        return landmarks_of([self._in_map(visit) for visit in visits]), [visit.node for visit in visits]

    def merged(self, tree: MappedTree) -> Sighting:
        """All that is known of a tree, in the map frame."""
        if tree.merged is None:
            merged = _merged([self._in_map(visit) for visit in tree.visits])
            known = (merged.height_m, merged.pole) == (tree.height_m, tree.pole)
            tree.merged = merged if known else replace(merged, height_m=tree.height_m, pole=tree.pole)
        return tree.merged

    def rows(self) -> list[Tree]:
        """Every tree, in order of id."""
        for tree in self.by_id.values():
            if tree.row is None:
                tree.row = tree_row(tree.id, self.merged(tree), tree.felled, tree.felled_at_s, tree.felled_within_s)
                tree.row_moved = False
            elif tree.row_moved:
                tree.row, tree.row_moved = replace(tree.row, **_place(self.merged(tree))), False
        return [tree.row for tree in self.by_id.values() if tree.row and not tree.pole]

    def _drop_slivers(self, tree: MappedTree) -> None:
        """A stem first seen in part may have been followed as two.

        One without a DBH is no tree if it may overlap another, or nearly touches it and is far thinner, was let go,
        or is itself too thin and faint to be told from a sapling that drift has shown twice.
        """
        discs = self._discs
        gaps = discs.gaps(discs[tree.id], 0.9, _NEARLY_M)
        for other in [self.by_id[k] for k in gaps if k != tree.id]:
            for sliver in sorted((tree, other), key=lambda one: discs[one.id][2]):
                unmeasured = all(visit.live and visit.sighting.dbh_sigma_m is None for visit in sliver.visits)
                let_go = not any(visit.sighting.key in self.followed for visit in sliver.visits)
                slight = 3 * discs[sliver.id][2] < discs[tree.id][2] + discs[other.id][2]
                overlaps = gaps[other.id] < 3 * min(visit.sighting.sigma_m for visit in sliver.visits)
                rooted = any(visit.sighting.rooted for visit in sliver.visits)
                faint = discs[sliver.id][2] < _THIN_RADIUS_M and not rooted
                if unmeasured and (let_go or slight or overlaps or faint) and not (tree.felled or other.felled):
                    self.remove(sliver)
                    return

    def _attach(self, visit: Visit, tree: MappedTree) -> None:
        if len(tree.visits) >= _MOST_VISITS:
            best_dbh = min(tree.visits, key=lambda other: other.sighting.dbh_sigma_m or np.inf)
            worst = max((other for other in tree.visits if other is not best_dbh), key=lambda v: v.sighting.sigma_m)
            tree.visits = [other for other in tree.visits if other is not worst]
            self._live.pop(worst.sighting.key, None)
        tree.visits.append(visit)
        self._live[visit.sighting.key] = (tree, visit)
        self._refresh(tree)

    def _tree_at(self, visit: Visit, before: int | None = None) -> MappedTree | None:
        """The nearest tree, of those with a lower id than `before`, that cannot be another stem than this one.

        A stem stands, so a felled tree is the same one only if it is at the very place, and no standing one may be.
        """
        gaps = self._discs.gaps(self._disc(visit), 0.8, _DRIFT_M)
        near = (self.by_id[tree_id] for tree_id in gaps if before is None or tree_id < before)
        for tree in sorted(near, key=lambda tree: (tree.felled, gaps[tree.id])):
            apart = any(other.live and other.sighting.key in self.followed for other in tree.visits)
            if _coincide(self._in_map(visit), self.merged(tree)) if tree.felled else gaps[tree.id] < 0 or not apart:
                return tree
        return None

    def _refresh(self, tree: MappedTree) -> None:
        self._discs.put(tree.id, self._disc(min(tree.visits, key=lambda visit: visit.sighting.sigma_m)))
        tree.merged = tree.row = None
        self.changed.add(tree.id)

    def _disc(self, visit: Visit) -> Disc:
        (a, b, c, east), (d, e, f, north), *_ = self._graph.map_from_odom[visit.node].tolist()
        x, y, z = visit.sighting.centre.tolist()
        return a * x + b * y + c * z + east, d * x + e * y + f * z + north, visit.sighting.radius_m

    def _in_map(self, visit: Visit) -> Sighting:
        return moved(visit.sighting, self._graph.map_from_odom[visit.node])


def _coincide(one: Sighting, other: Sighting) -> bool:
    """Two stems cannot stand this close: the axis of each lies within the other, as far as their places are known."""
    doubt_m = 2 * math.hypot(one.sigma_m, other.sigma_m)
    return math.dist(one.centre[:2], other.centre[:2]) < min(one.radius_m, other.radius_m) + doubt_m


def _agree(one: Sighting, other: Sighting) -> bool:
    return 2 * abs(one.radius_m - other.radius_m) <= 3 * math.hypot(one.dbh_sigma_m or 0, other.dbh_sigma_m or 0)


def _with_better_diameter(later: Sighting, earlier: Sighting) -> Sighting:
    """A later sighting has all the returns of the earlier one, but foliage or a neighbour may have spoilt its fit.

    One that is much firmer and says otherwise has shown the earlier diameter to be that of a sliver.
    """
    if earlier.dbh_sigma_m is None or later.revokes_dbh or (later.dbh_sigma_m or np.inf) < _WORSE * earlier.dbh_sigma_m:
        return later
    if _WORSE * later.sigma_m < earlier.sigma_m and abs(later.radius_m - earlier.radius_m) > 2 * earlier.dbh_sigma_m:
        return later
    names = ("radius_m", "dbh_sigma_m", "dbh_extrapolated", "curve", "rooted")
    return replace(later, **{name: getattr(earlier, name) for name in names})


def landmarks_of(sightings: list[Sighting]) -> Landmarks:
    """Sightings as arrays."""
    centres, leans = np.array([s.centre for s in sightings]), np.array([s.lean for s in sightings])
    radii, sigmas = np.array([s.radius_m for s in sightings]), np.array([s.sigma_m for s in sightings])
    return Landmarks(centres.reshape(-1, 3), leans.reshape(-1, 2), radii, sigmas)


def tree_row(
    tree_id: int, sighting: Sighting, felled: bool, felled_at_s: float | None = None, within_s: float | None = None
) -> Tree:
    """A row of the tree list, with the volume that its stem curve gives."""
    curve = tuple(StemSection(*section) for section in sighting.curve.tolist())
    taper = fit_taper(curve, sighting.height_m)
    return Tree(
        tree_id,
        **_place(sighting),
        dbh_m=None if sighting.dbh_sigma_m is None else 2 * sighting.radius_m,
        dbh_sigma_m=sighting.dbh_sigma_m,
        state="felled" if felled else "standing",
        volume_m3=taper.volume_m3 if taper else None,
        volume_extrapolated_m3=taper.volume_extrapolated_m3 if taper else None,
        curve=curve,
        felled_at_s=felled_at_s,
        felled_within_s=within_s,
        height_m=sighting.height_m,
        dbh_extrapolated=None if sighting.dbh_sigma_m is None else sighting.dbh_extrapolated,
    )


def _place(sighting: Sighting) -> dict[str, Any]:
    (x, y, z), (east, north) = sighting.centre.tolist(), sighting.lean.tolist()
    lean_deg, azimuth_deg = math.degrees(math.atan(math.hypot(east, north))), math.degrees(math.atan2(north, east))
    return {"x": x, "y": y, "z": z, "lean_deg": lean_deg, "lean_azimuth_deg": azimuth_deg % 360}


def _merged(sightings: list[Sighting]) -> Sighting:
    """Weighted means. Passes share some errors, so none is taken to be surer than the best of them."""
    if len(sightings) == 1:
        return sightings[0]
    marks = landmarks_of(sightings)
    centre, lean = (np.average(values, axis=0, weights=marks.sigmas_m**-2) for values in (marks.centres, marks.leans))
    best = replace(sightings[marks.sigmas_m.argmin()], centre=centre, lean=lean)
    if not (measured := [s for s in sightings if s.dbh_sigma_m]):
        return best
    firmest = min(measured, key=lambda s: (s.dbh_sigma_m or 0) / s.radius_m)
    measured = [s for s in measured if _agree(s, firmest)]  # another was of a strip of the stem, or of its twin
    sigmas = np.array([s.dbh_sigma_m for s in measured])
    radius = float(np.average([s.radius_m for s in measured], weights=sigmas**-2))
    sections = np.vstack([s.curve for s in measured])
    sections = sections[np.argsort(sections[:, 2], kind="stable")]
    curve = sections[np.unique(sections[:, 0], return_index=True)[1]]
    best = replace(best, dbh_extrapolated=all(s.dbh_extrapolated for s in measured))
    return replace(best, radius_m=radius, dbh_sigma_m=float(sigmas.min()), curve=curve)
