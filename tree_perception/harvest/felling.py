"""A tree is felled when rays pass through where it stood. One that is hidden or out of view stays as it is."""

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import inverse
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.mapping.trees import MappedTree, TreeMap, landmarks_of, moved
from tree_perception.sensors.lidar.sweep import Sweep
from tree_perception.stems.records import Sighting
from tree_perception.stems.shape import PIVOT_M, with_priors
from tree_perception.stems.sweeps.rays import NEAR, ON, THROUGH, tally_rays

_REACH_M = 22.0
_SPAN_M = (2.2, 3.0)  # returns count up to 1.5 m beyond these heights: above a stump, and where a stem is straight
_LOOKS, _RAYS = 2, 20  # that must agree, in a row, to change a tree's state
_LEAST_RAYS = 3  # for a look to count
# Of the share of rays that a tree stopped while it stood. A crooked or badly fitted stem lets many pass all along.
_LEFT_SHARE = 0.25


def judge_trees(trees: TreeMap, sweep: Sweep, map_from_odom: Floats, earlier_too: bool) -> list[Sighting]:
    """Hold a keyframe against the trees around it. Returns those that have gone, in odom.

    Trees of earlier passes are judged only with `earlier_too`: drift would make them all look gone.
    """
    odom_from_map = inverse(map_from_odom)
    judged: list[tuple[MappedTree, Sighting]] = []
    for tree in trees.near(map_from_odom[:3, :3] @ sweep.position + map_from_odom[:3, 3], _REACH_M):
        if live := [visit.sighting for visit in tree.visits if visit.live]:
            judged.append((tree, min(live, key=lambda sighting: sighting.sigma_m)))
        elif earlier_too:
            judged.append((tree, moved(trees.merged(tree), odom_from_map)))
    if not judged:
        return []
    marks = landmarks_of([sighting for _, sighting in judged])
    x, y = (marks.leans * (PIVOT_M - BREAST_HEIGHT_M)).T
    feet, shapes = marks.centres - [0, 0, BREAST_HEIGHT_M], with_priors(x, y, marks.leans, marks.radii_m)
    tallies = tally_rays(sweep, feet, shapes, np.tile(_SPAN_M, (len(feet), 1)), np.arange(len(feet)), 0.03, 0.0)[0]

    gone = []
    for (tree, sighting), (on, near, through) in zip(judged, tallies[:, [ON, NEAR, THROUGH]].tolist(), strict=True):
        if on + near + through < _LEAST_RAYS:
            continue
        if tree.felled:
            tree.doubts = [*tree.doubts, on] if on > 4 * through + near else []
        elif (on + near) / (on + near + through) < _LEFT_SHARE * tree.stopped / tree.reached:
            tree.doubts = [*tree.doubts, through]
        else:
            tree.doubts, tree.stopped, tree.reached = [], tree.stopped + on + near, tree.reached + on + near + through
        if len(tree.doubts) < _LOOKS or sum(tree.doubts) < _RAYS:
            continue
        if not tree.felled:
            gone.append(sighting)
        if tree.felled or any(visit.sighting.rooted for visit in tree.visits):
            trees.set_felled(tree, not tree.felled)
        else:  # never seen well enough to say that a tree stood there
            trees.remove(tree)
    return gone
