"""What the operator and the machine say while the work goes on. Each command is answered by an event."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.mapping.tree import MappedTree
from tree_perception.onboard.work import Work
from tree_perception.settings import Settings
from tree_perception.settings.listing import flat_values
from tree_perception.settings.loading import load_settings

Decision = Literal["keep", "skip", "cut", "release"]
TARGET_KEYS = ("thinning.target_per_ha", "thinning.target_basal_area_m2_per_ha")
REFUSED = "command_refused"
_ANSWERS = {"keep": "kept", "skip": "skipped", "cut": "chosen", "release": "released"}
_CLICK_M = 1.0  # outside the bark, within which a click means a tree
_SAW_M, _HIGHEST_CUT_M = 0.3, 3.0  # the same for a felling cut; any other cut is through a stem that the head holds
_PROPERTY = "operator_target"  # of the map


@dataclass(frozen=True)
class Decide:
    """Keep, skip, choose or release a tree."""

    decision: Decision
    tree_id: int


@dataclass(frozen=True)
class Click:
    """The same for the tree at a place (3,) in the map. A second click with the same decision releases it."""

    decision: Decision
    place: Floats


@dataclass(frozen=True)
class SawCut:
    """The head has cut at a place (3,) in the map."""

    place: Floats


@dataclass(frozen=True)
class SetTarget:
    """What is to be left. Zero means no such target, as in the settings."""

    per_ha: float = 0.0
    basal_area_m2_per_ha: float = 0.0

    def applied_to(self, settings: Settings) -> Settings:
        """Raises InputError for a target that the settings refuse, or for none at all."""
        target = dict(zip(TARGET_KEYS, (self.per_ha, self.basal_area_m2_per_ha), strict=True))
        changed = load_settings(overrides=flat_values(settings) | target)
        if not changed.thinning.wanted:
            raise InputError("one of the two targets must stay above zero until the next start")
        return changed

    def saved(self, configured: Settings) -> dict[str, Any]:
        """The properties of a map that `with_saved_target` reads."""
        return {_PROPERTY: {"instead_of": _target_of(configured), "target": [self.per_ha, self.basal_area_m2_per_ha]}}

    def __str__(self) -> str:
        targets = (self.per_ha, "stems/ha"), (self.basal_area_m2_per_ha, "m2/ha")
        return " and ".join(f"{value:g} {unit}" for value, unit in targets if value)


Command = Decide | Click | SawCut | SetTarget


def with_saved_target(configured: Settings, properties: Mapping[str, Any]) -> Settings:
    """The operator's target holds for as long as the settings name the one that it replaced."""
    try:
        saved = properties[_PROPERTY]
        if saved["instead_of"] == _target_of(configured):
            return SetTarget(*saved["target"]).applied_to(configured)
    except (KeyError, TypeError, InputError):
        pass
    return configured


def obey(work: Work, command: Decide | Click | SawCut, in_map: bool) -> None:
    """Raises InputError with the reason for a refusal. `in_map` is as for `Work.add`."""
    if isinstance(command, Decide):
        _decide(work, _tree_with_id(work, command.tree_id), command.decision, in_map)
    elif isinstance(command, Click):
        if (tree := _tree_at(work, command.place, _CLICK_M)) is None:
            raise InputError(f"no tree stands within {_CLICK_M:g} m of the click")
        _decide(work, tree, "release" if tree.fate.decision == command.decision else command.decision, in_map)
    elif (tree := _tree_at(work, command.place, _SAW_M)) and _height_m(tree, command.place) < _HIGHEST_CUT_M:
        work.fell(tree, in_map)


def _decide(work: Work, tree: MappedTree, decision: Decision, in_map: bool) -> None:
    if decision not in _ANSWERS:
        raise InputError(f"{decision!r} is none of {', '.join(_ANSWERS)}")
    if tree.fate.felled and decision != "release":  # a planner may release its tree whenever the crane is done
        raise InputError(f"tree {tree.id} has been felled")
    if decision == "cut":
        if work.adviser is None:
            raise InputError("there are no targets until a thinning target is set")
        if forbidden := work.adviser.forbids(tree):
            raise InputError(f"tree {tree.id} cannot be chosen: {forbidden}")
    before = tree.fate.decision
    work.stand.trees.set_fate(tree, decision="" if decision == "release" else decision)
    work.events.add(_ANSWERS[decision], tree.id)
    if work.adviser and not tree.fate.felled:
        work.adviser.follow_decision(tree, before)
        work.adviser.plan_now(in_map, work.events.stamp_s)


def _tree_with_id(work: Work, tree_id: int) -> MappedTree:
    for tree in work.stand.trees.by_id.values():
        if tree.listed and tree_id in (tree.id, *tree.fate.former_ids):
            return tree
    raise InputError(f"the current piece of the map has no tree {tree_id}")


def _tree_at(work: Work, place: Floats, within_m: float) -> MappedTree | None:
    """The standing one whose bark is nearest, at the height of the place."""
    if not np.isfinite(place).all():
        raise InputError("its place is not a number")

    def gap_m(tree: MappedTree) -> float:
        stem = tree.stem
        return math.dist(stem.centre[:2] + stem.lean * (place[2] - stem.centre[2]), place[:2]) - stem.radius_m

    near = [tree for tree in work.stand.trees.near(place, within_m + 3.0) if tree.listed and tree.standing]
    return min((tree for tree in near if gap_m(tree) < within_m), key=gap_m, default=None)


def _height_m(tree: MappedTree, place: Floats) -> float:
    return float(place[2] - tree.stem.centre[2] + BREAST_HEIGHT_M)


def _target_of(settings: Settings) -> list[float]:
    return [settings.thinning.target_per_ha, settings.thinning.target_basal_area_m2_per_ha]
