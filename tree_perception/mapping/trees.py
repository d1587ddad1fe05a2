"""The tree map: it gives each sighting to its tree, and keeps the trees' ids and their index by place."""

import math
from collections.abc import Sequence
from dataclasses import replace

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.records import Tree
from tree_perception.mapping.discs import Discs
from tree_perception.mapping.piece import Counters, Piece, SavedTree
from tree_perception.mapping.pose_graph import SAVED, PoseGraph
from tree_perception.mapping.tree import (
    FURTHEST_GAP_M,
    Fate,
    MappedTree,
    Visit,
    combined,
    combined_fate,
    doubt,
    gap_m,
    landmarks_of,
    obstacle_discs,
    place_columns,
    same_place,
    same_stem,
    tree_row,
)
from tree_perception.stems.records import Landmarks, Sighting, moved
from tree_perception.stems.sweeps.existence import LISTED

_MOST_VISITS = 4
_GIVEN_UP_ROUNDS = 2  # for which a stem is not followed any more: by then a felling would have been seen
_IN_VIEW_M = 25.0  # from a node, within which odometry lets no stem go for its distance


class TreeMap:
    """The trees of the current piece and those that have joined it. Whoever changes a fate notes it in `changed`."""

    def __init__(self, graph: PoseGraph, counters: Counters) -> None:
        self._graph, self._counters, self._first_id = graph, counters, counters.next_tree_id
        self.by_id: dict[int, MappedTree] = {}
        self.changed: set[int] = set()
        self._saved: dict[int, SavedTree] = {}  # up to date but for the `changed`
        self._live: dict[int, Visit] = {}  # by the sighting's key
        self._tree_of: dict[Visit, MappedTree] = {}
        self._round = 0
        self._discs = Discs()  # in the map frame
        self._rows: dict[int, Tree] = {}  # as far as they are up to date, but for the place of the `_moved`
        self._moved: set[int] = set()

    @property
    def next_id(self) -> int:
        """That of the next new tree."""
        return self._counters.next_tree_id

    def add(self, sightings: Sequence[Sighting], node: int) -> None:
        """Take one round of measuring: all the stems that odometry follows now, in the odom of `node`."""
        self._round += 1
        news = []
        for sighting in sightings:
            if (visit := self._live.get(sighting.key)) is not None:
                visit.last_round, visit.given_up = self._round, False
            if visit is None or visit.sighting is not sighting:
                news.append(sighting)
        for sighting in news:
            self._add(sighting, node)
        self._give_up(self._round - _GIVEN_UP_ROUNDS, node)

    def settle(self) -> None:
        """As if no more rounds came: a stem that odometry has just let go may have a successor already."""
        for last_round in range(self._round - _GIVEN_UP_ROUNDS + 1, self._round):
            self._give_up(last_round, self._graph.latest)

    def _give_up(self, last_round: int, node: int) -> None:
        for visit in [visit for visit in self._live.values() if visit.last_round == last_round]:
            if visit in self._tree_of and math.dist(visit.sighting.centre, self._graph.places[node]) < _IN_VIEW_M:
                visit.given_up = True
                self._join_neighbours(self._tree_of[visit])

    def add_joined(self, piece: Piece) -> None:
        """Take the trees of another piece, which is given in the map frame."""
        own = list(self.by_id.values())
        for tree_id, saved in piece.trees.items():
            self._begin(tree_id, [Visit(saved.stem, SAVED, piece=piece.number)]).fate = replace(saved.fate)
        self._saved |= piece.trees
        self.changed.difference_update(piece.trees)
        for tree in own:
            if self.by_id.get(tree.id) is tree:
                self._join_neighbours(tree)

    def move_joined(self, change: Floats) -> None:
        """Move the trees of the other pieces. Those that the current one has seen too must `follow`."""
        for visit, tree in self._tree_of.items():
            if visit.piece is not None:
                visit.sighting = moved(visit.sighting, change)
                self._refresh(tree)

    def drop_joined(self) -> None:
        """Let the trees of the other pieces go. What the current one has seen gets its own id and fate back."""
        for tree in [tree for tree in self.by_id.values() if any(visit.piece is not None for visit in tree.visits)]:
            self._remove(tree)
            if own := [visit for visit in tree.visits if visit.piece is None]:
                ids = [tree_id for tree_id in (tree.id, *tree.fate.former_ids) if tree_id >= self._first_id]
                alone = self._begin(min(ids) if ids else self._counters.take("next_tree_id"), own)
                alone.fate = tree.fate if any(visit.seen_gone for visit in own) else Fate()
                alone.fate.former_ids = tuple(sorted(ids)[1:])
                alone.fate.decision = tree.fate.decision

    def saved(self) -> dict[int, SavedTree]:
        """The likely stems. One that has not changed since the last call is the same object again."""
        for tree_id in self.changed:
            if (tree := self.by_id.get(tree_id)) and tree.likely:
                self._saved[tree_id] = SavedTree(tree.stem, replace(tree.fate, pole=tree.pole))
            else:
                self._saved.pop(tree_id, None)
        self.changed.clear()
        return dict(self._saved)

    def mark_gone(self, tree: MappedTree, gone_s: float, stood_s: float | None) -> None:
        """Rays pass where a stem stood. If it was surely a tree it has been felled, and otherwise it never was one.

        The felling has a time if it is known when the tree last `stood`.
        """
        for visit in tree.visits:
            visit.seen_gone = True
        if not tree.sure:
            self.set_fate(tree, vanished=True)
        elif stood_s is None:
            self.set_fate(tree, felled=True, gone_s=gone_s)
        else:
            within_s = (gone_s - stood_s) / 2
            self.set_fate(tree, felled=True, gone_s=gone_s, felled_at_s=stood_s + within_s, felled_within_s=within_s)

    def set_fate(self, tree: MappedTree, **changes: bool | float | str | None) -> None:
        """Change some of what has become of a tree."""
        if any(getattr(tree.fate, name) != value for name, value in changes.items()):
            vars(tree.fate).update(changes)
            self._refresh(tree)

    def live(self) -> list[tuple[MappedTree, Sighting]]:
        """The standing trees of the current pass, each as it was best sighted in odom."""
        best: dict[MappedTree, Sighting] = {}
        for visit in self._live.values():
            tree = self._tree_of[visit]
            if tree.standing and (tree not in best or doubt(visit.sighting) < doubt(best[tree])):
                best[tree] = visit.sighting
        return list(best.items())

    def leave(self, position: Floats | None, beyond_m: float = 0.0) -> None:
        """End the visits further than `beyond_m` from `position` in odom; all of them if it is None."""
        for visit in list(self._live.values()):
            if position is None or math.dist(visit.sighting.centre[:2], position[:2]) > beyond_m:
                self._end(visit)

    def follow(self, nodes: Ints) -> None:
        """After `nodes` have moved: move their trees, and join each live one to an older one that it now meets."""
        moved_nodes = set(nodes.tolist())
        for tree in self.by_id.values():
            if any(visit.node in moved_nodes for visit in tree.visits):
                row = self._rows.get(tree.id)
                self._refresh(tree)
                if row and len(tree.visits) == 1:
                    self._rows[tree.id] = row
                    self._moved.add(tree.id)
        for visit in list(self._live.values()):
            if visit in self._tree_of:
                self._join_neighbours(self._tree_of[visit])

    def near(self, xy: Floats, radius_m: float) -> list[MappedTree]:
        """The likely stems around a place in the map frame."""
        trees = (self.by_id[tree_id] for tree_id in self._discs.within(float(xy[0]), float(xy[1]), radius_m))
        return [tree for tree in trees if tree.likely]

    def standing(self, xy: Floats, radius_m: float) -> Floats:
        """Rows of x, y and radius of the standing trees around a place in the map frame."""
        return obstacle_discs([tree.stem for tree in self.near(xy, radius_m) if tree.standing])

    def earlier(self, xy: Floats, radius_m: float) -> tuple[Landmarks, list[int]]:
        """The standing trees around a place as earlier passes saw them, in the map frame, with the nodes."""
        standing = (tree for tree in self.near(xy, radius_m) if tree.standing)
        passes = ([visit for visit in tree.visits if not visit.live] for tree in standing)
        visits = [min(visits, key=lambda visit: doubt(visit.sighting)) for visits in passes if visits]
        return landmarks_of([self._in_map(visit) for visit in visits]), [visit.node for visit in visits]

    def rows(self) -> list[Tree]:
        """The tree list, in order of id."""
        for tree_id in self._moved & self._rows.keys():
            self._rows[tree_id] = replace(self._rows[tree_id], **place_columns(self.by_id[tree_id].stem))
        self._moved.clear()
        listed = [tree for _, tree in sorted(self.by_id.items()) if tree.listed]
        for tree in listed:
            if tree.id not in self._rows:
                self._rows[tree.id] = tree_row(tree.id, tree.stem, tree.fate)
        return [self._rows[tree.id] for tree in listed]

    def _add(self, sighting: Sighting, node: int) -> None:
        visit = self._live.get(sighting.key)
        if visit is not None and self._tree_of[visit].fate.felled:
            if same_place(sighting, visit.sighting):  # a stump says nothing new of its tree
                return
            self._end(visit)  # odometry has slid from the stump to a neighbour
            visit = None
        if visit is None:
            self._live[sighting.key] = visit = Visit(sighting, node, True, self._round, self._round)
            tree = self._place(visit)
            self.set_fate(tree, vanished=False)
        elif sighting.confidence < LISTED and self._tree_of[visit].fate.was_sure:
            return  # branches spoil a near view, or the fit has strayed
        else:
            visit.sighting, visit.node, tree = sighting, node, self._tree_of[visit]
            self._refresh(tree)
        self._part(tree)
        self._join_neighbours(tree)

    def _place(self, visit: Visit) -> MappedTree:
        """Give a visit to the nearest tree that it is of, or begin one."""
        alone = MappedTree(0, [visit], self._in_map(visit))
        if (tree := self._same_as(alone)) is None:
            return self._begin(self._counters.take("next_tree_id"), [visit])
        self._attach([visit], tree)
        return tree

    def _part(self, tree: MappedTree) -> None:
        """A live visit that has proved to be of another stem than the tree was leaves it, as a twin does."""
        first = min(tree.visits, key=lambda visit: (visit.live, doubt(visit.sighting)))
        for visit in [visit for visit in tree.visits if visit.live and visit is not first]:
            pairs = [(visit, other) for other in tree.visits if other is not visit]
            if not same_stem(self._in_map(visit), self._in_map(first), pairs):
                tree.visits.remove(visit)
                self._refresh(tree)
                self._place(visit)

    def _join_neighbours(self, tree: MappedTree) -> None:
        """Of two that prove to be one tree, the older id stays."""
        while other := self._same_as(tree):
            tree, younger = sorted((tree, other), key=lambda one: one.id)
            tree.fate = combined_fate(tree.fate, younger.fate, younger.id)
            visits, younger.visits = younger.visits, []
            self._remove(younger)
            self._attach(visits, tree)

    def _same_as(self, tree: MappedTree) -> MappedTree | None:
        """The nearest other tree that is the same stem. A standing one comes before a felled one."""
        near = (self.by_id[k] for k in self._discs.touching(_disc(tree.stem), FURTHEST_GAP_M) if k != tree.id)
        in_order = sorted(near, key=lambda other: (other.fate.felled, gap_m(tree.stem, other.stem)))
        return next((other for other in in_order if self._are_one(tree, other)), None)

    def _are_one(self, tree: MappedTree, other: MappedTree) -> bool:
        pairs = [(ours, theirs) for ours in tree.visits for theirs in other.visits]
        if any(ours.together_with(theirs) and not (ours.live or theirs.live) for ours, theirs in pairs):
            return False  # that was settled when they were seen
        if tree.fate.felled or other.fate.felled:
            return same_place(tree.stem, other.stem)
        return same_stem(tree.stem, other.stem, pairs)

    def _begin(self, tree_id: int, visits: list[Visit]) -> MappedTree:
        self.by_id[tree_id] = tree = MappedTree(tree_id, [], visits[0].sighting)
        self._attach(visits, tree)
        return tree

    def _attach(self, visits: list[Visit], tree: MappedTree) -> None:
        tree.visits += visits
        self._tree_of.update(dict.fromkeys(visits, tree))
        ended = [visit for visit in tree.visits if not visit.live and visit.piece is None]
        for visit in sorted(ended, key=lambda visit: doubt(visit.sighting))[_MOST_VISITS:]:
            tree.visits.remove(visit)
            del self._tree_of[visit]
        self._refresh(tree)

    def _end(self, visit: Visit) -> None:
        """What is no likely stem when the machine leaves it is forgotten. Its id is not used again."""
        visit.live, tree = False, self._tree_of[visit]
        del self._live[visit.sighting.key]
        if not (tree.likely or any(other.live for other in tree.visits)):
            self._remove(tree)

    def _remove(self, tree: MappedTree) -> None:
        for visit in tree.visits:
            del self._tree_of[visit]
        del self.by_id[tree.id]
        self._rows.pop(tree.id, None)
        self._discs.discard(tree.id)
        self.changed.add(tree.id)

    def _refresh(self, tree: MappedTree) -> None:
        tree.stem = combined([self._in_map(visit) for visit in tree.visits])
        self._discs.put(tree.id, _disc(tree.stem))
        self._rows.pop(tree.id, None)
        self.changed.add(tree.id)

    def _in_map(self, visit: Visit) -> Sighting:
        if visit.node == SAVED:
            return visit.sighting
        return moved(visit.sighting, self._graph.map_from_odom[visit.node])


def _disc(stem: Sighting) -> tuple[float, float, float]:
    x, y, _ = stem.centre.tolist()
    return x, y, stem.radius_m
