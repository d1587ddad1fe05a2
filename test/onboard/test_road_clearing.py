"""What stands in the machine's way is cut or gone round. The stems are set by hand in a map that a drive has made."""

from dataclasses import replace

import numpy as np
import pytest

from tree_perception.harvest.crane_space import CraneSpace
from tree_perception.harvest.thinning.guessed_road import GuessedRoad

pytestmark = pytest.mark.slow


class Scene:
    """Only `blocker` and `shield` stand, far aside until they are put. The road is held straight until it is let go."""

    def __init__(self, run, monkeypatch):
        self.work, self.monkeypatch = run.pipeline.back.work, monkeypatch
        self.road, trees, self._lay = self.work.guidance.road_ahead, self.work.stand.trees, GuessedRoad.lay
        monkeypatch.setattr(CraneSpace, "shows_no_stem", lambda *_: False)
        monkeypatch.setattr(GuessedRoad, "lay", lambda *_: self.road[:, :2])
        self.blocker, self.shield = [tree for tree in trees.near(self.road[0], 10) if tree.sure][:2]
        for tree in trees.by_id.values():
            tree.fate.felled = tree not in (self.blocker, self.shield)
        way = self.road[9] - self.road[7]
        self.left = np.cross([0, 0, 1], way) / np.linalg.norm(way)
        self.put(self.shield, 0, 8, 0.2)

    def put(self, tree, ahead_m, left_m, dbh_m, confidence=0.99, lean=0.0):
        centre = self.road[round(2 * ahead_m)] + left_m * self.left + [0, 0, 1.3]
        tree.stem = replace(tree.stem, centre=centre, radius_m=dbh_m / 2, lean=lean * self.left[:2])
        tree.stem, tree.fate.was_sure = replace(tree.stem, dbh_sigma_m=0.006, confidence=confidence), False
        self.work.adviser._planner.forget(tree.id)
        self.work.adviser.guidance = replace(self.work.guidance, tree_on_road=None)

    def put_shielded_blocker(self):
        self.put(self.blocker, 4.5, 1.55, 0.4)
        self.put(self.shield, 4, 2.2, 0.3, lean=-0.2)

    def plan(self):
        """Whether the blocker then halts the machine, and the advice on it and on the shield."""
        for _ in range(3):
            self.work.adviser.plan_now(True, 0.0)
        advice = self.work.adviser.advice
        return self.work.guidance.tree_on_road == self.blocker.id, advice(self.blocker.id), advice(self.shield.id)

    def goes_round(self):
        self.monkeypatch.setattr(GuessedRoad, "lay", self._lay)
        is_halted = self.plan()[0]
        apart_m = np.linalg.norm(self.work.guidance.road_ahead[:, :2] - self.blocker.stem.centre[:2], axis=1)
        return not is_halted and apart_m.min() > 1.9 and apart_m.argmin() < len(apart_m) - 1


@pytest.fixture
def scene(pine, trial, monkeypatch):
    run = trial("thinning.target_per_ha=450")
    run.feed(pine[1][:60])
    run.pipeline.result()
    return Scene(run, monkeypatch)


def test_a_stem_that_may_be_a_tree_blocks_the_road_and_a_doubtful_one_is_cut_once_it_is_near(scene):
    def on_road(ahead_m, dbh_m, confidence):
        scene.put(scene.blocker, ahead_m, 0, dbh_m, confidence)
        return scene.plan()[:2]

    assert on_road(4, 0.062, 0.99) == (True, "cut") and scene.blocker.fate.was_sure
    assert on_road(4, 0.05, 0.7) == (False, "leave")
    assert on_road(7, 0.12, 0.7) == (True, "leave")
    assert on_road(4, 0.12, 0.7) == (True, "cut") and not scene.blocker.fate.was_sure


def test_a_tree_beside_the_road_goes_if_it_shields_one_that_halts_the_machine(scene):
    scene.put_shielded_blocker()
    assert scene.plan() == (True, "cut", "cut")


def test_a_tree_that_has_left_its_space_empty_shields_nothing(scene, monkeypatch):
    scene.put_shielded_blocker()
    monkeypatch.setattr(CraneSpace, "shows_no_stem", lambda _, xy: np.allclose(xy, scene.shield.stem.centre[:2]))
    assert scene.plan() == (True, "cut", "leave")
    assert "behind another tree" not in scene.work.guidance.why_no_tree


def test_the_road_goes_round_a_tree_that_one_to_keep_shields(scene):
    scene.put_shielded_blocker()
    scene.shield.fate.decision = "keep"
    assert scene.plan() == (True, "cut", "leave")
    assert scene.blocker.id in scene.work.adviser._avoided and scene.goes_round()


def test_a_tree_that_is_too_thick_for_the_head_is_avoided(scene, monkeypatch):
    costs = []
    monkeypatch.setattr(GuessedRoad, "lay", lambda *given: costs.append(given[-1].max()) or scene.road[:, :2])
    for dbh_m, is_avoided in ((0.5, False), (0.7, True)):
        scene.put(scene.blocker, 9, 0, dbh_m)
        scene.plan()
        assert np.isinf(costs[-1]) == is_avoided
    assert scene.goes_round()
