"""Parts are placed one after another, so their errors add up. Around a loop, that error is spread over all."""

from collections import defaultdict
from itertools import combinations

import numpy as np

from tree_perception.mapping.merging.group import Group
from tree_perception.mapping.merging.overlap import moved_marks
from tree_perception.mapping.merging.part import Part
from tree_perception.mapping.pose_graph import SAVED, Edge, PoseGraph
from tree_perception.stems.alignment import fit_pairs

_LEAST_SHARED = 30  # trees, for two parts to hold each other
# In m and rad: by how much a part may be bent where it meets another, and the most that such a tie is loose by.
_BENT, _LOOSEST = np.array([0.1, 0.1, 0.1, 0.001, 0.001, 0.002]), np.array([1.0, 1.0, 1.0, 0.003, 0.003, 0.05])


def closed(group: Group) -> Group:
    """The same parts where all their shared trees put them, and paired anew. A group without a loop stays as it is."""
    first, *others = group.placements
    shared = _shared_trees(group)
    if len(shared) <= sum(placed.by == "stems" for placed in others):
        return group
    marks = [moved_marks(placed.part.landmarks, placed.group_from_part) for placed in group.placements]
    graph = PoseGraph()  # a node for each part, whose odom is the group's frame as it is now
    for node, placed in enumerate(others, SAVED + 1):
        graph.add_node(
            middle := np.nan_to_num(marks[node].centres).sum(axis=0) / max(len(marks[node].centres), 1), None
        )
        if placed.by == "coordinates":
            graph.add(Edge(node, SAVED, np.eye(4), middle, _BENT))
    for (node, other), pairs in shared.items():
        found = fit_pairs(marks[node], marks[other], np.array(pairs), np.eye(4))
        sigmas = np.minimum(np.hypot(found.sigmas, _BENT), _LOOSEST)
        graph.add(Edge(node, other, found.target_from_source, found.middle, sigmas))
    graph.optimise(SAVED)
    again = Group(first.part)
    for placed, change in zip(others, graph.map_from_odom[SAVED + 1 :], strict=True):
        again.add(placed.part, change @ placed.group_from_part, placed.tolerance_m, held=True)
    return again


def _shared_trees(group: Group) -> dict[tuple[int, int], list[tuple[int, int]]]:
    """By a later part's number in the group and an earlier one's: the rows of the trees that both have."""
    numbers = {placed.part: number for number, placed in enumerate(group.placements)}
    rows: dict[Part, dict[int, int]] = {part: {key: k for k, key in enumerate(part.piece.trees)} for part in numbers}
    shared = defaultdict(list)
    for records in group.trees:
        for earlier, later in combinations(records, 2):
            pair = rows[later.part][later.id], rows[earlier.part][earlier.id]
            shared[numbers[later.part], numbers[earlier.part]].append(pair)
    return {parts: pairs for parts, pairs in shared.items() if len(pairs) >= _LEAST_SHARED}
