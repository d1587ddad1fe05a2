"""The patches of terrain that the machine has left along its way. One that later ones cover is let go."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.records import UNKNOWN, Grids
from tree_perception.mapping.mosaic import Patch, mosaic
from tree_perception.mapping.pose_graph import PoseGraph

_SAME_PLACE_M = 8.0
_MOST_TRIED = 3  # older patches, for each new one
_LEAST_OWN = 0.01  # share of a patch's cells that it alone must know, to be kept


@dataclass(frozen=True)
class Laid:
    """Grids in the odom of a node."""

    grids: Grids
    node: int

    def in_map(self, graph: PoseGraph) -> Patch:
        """As the node lies now."""
        return Patch(self.grids, graph.map_from_odom[self.node].copy(), float(graph.places[self.node, 2]))


class Patches:
    """By id, the latest last: those that were laid along the pose graph, and those of the pieces that have joined."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph, self._revision = graph, graph.revision
        self.by_id: dict[int, Patch] = {}
        self._laid: dict[int, Laid] = {}

    def add(self, patch_id: int, laid: Laid) -> None:
        """Lay a patch on top, and try whether the oldest ones from the same place are still needed."""
        self.follow()
        self._laid[patch_id], self.by_id[patch_id] = laid, (patch := laid.in_map(self._graph))
        middles = np.array([other.bounds.mean(axis=0) for other in self.by_id.values()])[:-1]
        near = np.flatnonzero(np.linalg.norm(middles - patch.bounds.mean(axis=0), axis=1) < _SAME_PLACE_M)
        ids = list(self.by_id)
        for older_id in [ids[k] for k in near[:_MOST_TRIED]]:
            if self._covered(older_id):
                del self.by_id[older_id]
                self._laid.pop(older_id, None)

    def add_joined(self, patches: Mapping[int, Patch]) -> None:
        """Take those of another piece, in the map frame."""
        self.by_id = dict(sorted({**self.by_id, **patches}.items()))

    def move_joined(self, change: Floats) -> None:
        """Move those of the other pieces."""
        for k in self.by_id.keys() - self._laid.keys():
            self.by_id[k] = replace(self.by_id[k], map_from_patch=change @ self.by_id[k].map_from_patch)

    def drop_joined(self) -> None:
        """Let those of the other pieces go."""
        self.by_id = {k: patch for k, patch in self.by_id.items() if k in self._laid}

    def follow(self) -> None:
        """Move the patches with their nodes."""
        if self._revision != self._graph.revision:
            self._revision = self._graph.revision
            self.by_id.update({patch_id: laid.in_map(self._graph) for patch_id, laid in self._laid.items()})

    def _covered(self, patch_id: int) -> bool:
        patch, no_stems = self.by_id[patch_id], np.zeros((0, 3))
        later = [other for other_id, other in self.by_id.items() if other_id > patch_id]
        with_it, without = (mosaic(some, no_stems, patch.bounds) for some in ([patch, *later], later))
        known = [0 if grids is None else np.count_nonzero(grids.occupancy != UNKNOWN) for grids in (with_it, without)]
        return bool(known[0] - known[1] < _LEAST_OWN * np.count_nonzero(patch.grids.occupancy != UNKNOWN))
