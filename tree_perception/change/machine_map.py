"""A machine's own record of what it felled, checked against the surveys."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.geometry.pattern import PatternMatch, match_pattern
from tree_perception.core.records import Tree

_TOLERANCES_M = (0.35, 1.0)  # for a survey that shows stems, and for one that shows only crowns
_SAME_TREE_M = 1.5
_MAPPED_M = 4.0  # a place this near a mapped tree was in the machine's view


@dataclass(frozen=True)
class Disagreement:
    """One tree about which the machine and the surveys differ."""

    x: float  # in the surveys' coordinates
    y: float
    machine: Literal["felled", "standing", "not mapped"]
    surveys: Literal["removed", "fallen", "removed or fallen", "standing", "no tree seen", "not surveyed"]
    machine_id: int | None
    survey_id: int | None


@dataclass(frozen=True)
class Tally:
    """How a machine's map lies in the surveys, and what they make of its fellings."""

    match: PatternMatch
    confirmed: int  # felled by the machine, and missing from the later survey
    disagreements: list[Disagreement]


def check_tally(mapped: list[Tree], removed: list[Tree], stand: Floats, judged: Floats) -> Tally | None:
    """None if the `mapped` trees cannot be found in the earlier survey's `stand` (n, 2).

    `judged` (m, 2) are the centres of the square metres where both surveys looked.
    """
    in_map, in_survey = (np.reshape([(tree.x, tree.y) for tree in trees], (-1, 2)) for trees in (mapped, removed))
    match = next(filter(None, (match_pattern(in_map, stand, tolerance_m) for tolerance_m in _TOLERANCES_M)), None)
    if match is None:
        return None
    places = match.apply(in_map)
    felled = np.array([tree.state == "felled" for tree in mapped])
    partners = _nearest_pairs(places, in_survey, felled)
    to_stand, to_judged = (cKDTree(others).query(places)[0] for others in (stand, judged))
    disagreements = []
    for k in np.flatnonzero(felled):
        if k not in partners.values():
            seen: Literal["standing", "no tree seen"] = "standing" if to_stand[k] < _SAME_TREE_M else "no tree seen"
            x, y = places[k].tolist()
            disagreements.append(
                Disagreement(x, y, "felled", seen if to_judged[k] < 1 else "not surveyed", mapped[k].id, None)
            )
    to_mapped = cKDTree(places).query(in_survey)[0]
    for j, tree in enumerate(removed):
        fate = tree.fate or "removed or fallen"
        if j not in partners and to_mapped[j] < _MAPPED_M:
            disagreements.append(Disagreement(tree.x, tree.y, "not mapped", fate, None, tree.id))
        elif j in partners and not felled[partners[j]]:
            disagreements.append(Disagreement(tree.x, tree.y, "standing", fate, mapped[partners[j]].id, tree.id))
    return Tally(match, int(felled[list(partners.values())].sum()), disagreements)


def _nearest_pairs(places: Floats, removed: Floats, felled: Mask) -> dict[int, int]:
    """The mapped tree of each removed tree. Of two that are near enough, the felled one is the likelier."""
    near = cKDTree(removed).sparse_distance_matrix(cKDTree(places), _SAME_TREE_M, output_type="ndarray")
    partners: dict[int, int] = {}
    taken = set()
    for j, k, _ in near[np.lexsort((near["v"], ~felled[near["j"]]))].tolist():
        if j not in partners and k not in taken:
            partners[j] = k
            taken.add(k)
    return partners
