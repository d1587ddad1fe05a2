"""The operator's commands, through the whole pipeline."""

import numpy as np
import pytest

from tree_perception.onboard.operator import Click, Decide, SawCut, SetTarget

pytestmark = pytest.mark.slow
TARGET = "thinning.target_per_ha=450"


class Shift:
    def __init__(self, run, scans):
        self.run, self.pipeline, self.events = run, run.pipeline, []
        self.pipeline.back.on_event = self.events.append
        run.feed(scans)
        self.pipeline.result()
        self.pipeline.flush()

    def obey(self, command):
        """The names of the events that follow."""
        self.events.clear()
        self.pipeline.obey(command)
        return [event.event for event in self.events]

    def tree(self, tree_id):
        return next(tree for tree in self.pipeline.trees() if tree.id == tree_id)

    def place(self, tree_id, up_m=0.0):
        tree = self.tree(tree_id)
        return np.array([tree.x, tree.y, tree.z + up_m])

    @property
    def targets(self):
        return [target.id for target in self.pipeline.back.guidance.targets]

    @property
    def cut(self):
        return {tree.id for tree in self.pipeline.trees() if tree.advice == "cut"}


@pytest.fixture
def shift(pine, trial, tmp_path):
    def begin(*settings, scans=60):
        return Shift(trial(*settings, f"map.file={tmp_path / 'map.sqlite'}"), pine[1][:scans])

    return begin


def test_a_tree_is_kept_skipped_chosen_and_released(shift):
    work = shift(TARGET)
    first, second, *_ = work.targets
    assert work.obey(Decide("cut", second)) == ["chosen"] and work.targets[:2] == [second, first]
    for decision, answer, reason in [
        ("skip", "skipped", "skipped by the operator"),
        ("keep", "kept", "marked to keep"),
    ]:
        assert work.obey(Decide(decision, first))[0] == answer
        assert work.tree(first).advice_reason == reason and first not in work.targets and work.targets[0] == second
    assert work.obey(Decide("cut", first)) == work.obey(Decide("keep", 10**6)) == ["command_refused"]
    assert work.obey(Decide("release", first))[0] == "released" and work.tree(first).advice_reason != "marked to keep"

    before = work.cut
    for tree_id in before - {second}:
        work.obey(Decide("skip", tree_id))
    assert work.cut - before


def test_a_chosen_crop_tree_is_first_or_the_reason_is_given(shift):
    work, firsts = shift(TARGET), 0
    for tree in work.pipeline.situation().reachable_trees:
        if work.tree(tree.id).advice == "leave" and 2.5 < tree.range_m < 9.5:
            work.obey(Decide("cut", tree.id))
            firsts += work.targets[:1] == [tree.id]
            assert work.targets[:1] == [tree.id] or f"tree {tree.id} is chosen" in work.pipeline.guidance().why_no_tree
            assert work.tree(tree.id).advice == "leave"
            work.obey(Decide("release", tree.id))
    assert firsts


def test_a_click_keeps_and_the_saw_fells_at_once_with_a_warning(shift):
    work = shift(TARGET)
    first, second, *_ = work.targets
    click = Click("keep", work.place(first) + np.array([0.3, 0, 1]))
    assert [work.obey(click)[0] for _ in range(3)] == ["kept", "released", "kept"]
    assert work.obey(Click("keep", np.full(3, 500.0))) == work.obey(SawCut(np.full(3, np.nan))) == ["command_refused"]
    assert work.obey(SawCut(work.place(second, 4))) == [] and work.tree(second).state == "standing"
    assert "kept_tree_felled" not in work.obey(SawCut(work.place(second, -1)))
    assert work.tree(second).state == "felled" and second not in work.targets
    assert work.obey(Decide("release", second)) == ["released"] and work.obey(Decide("cut", second)) == [
        "command_refused"
    ]
    assert "kept_tree_felled" in work.obey(SawCut(work.place(first, -1)))


def test_decisions_and_a_new_target_survive_a_restart(shift):
    work = shift(TARGET, "thinning.max_removal=1")
    kept, before = work.targets[0], work.cut
    work.obey(Decide("keep", kept))
    assert work.obey(SetTarget(0)) == work.obey(SetTarget(-5)) == ["command_refused"]
    assert work.obey(SetTarget(250))[0] == "target_changed" and len(cut := work.cut) > 1.3 * len(before)
    work.pipeline.close()

    again = shift(TARGET, "thinning.max_removal=1")
    assert len(cut & again.cut) > 0.9 * len(cut) and again.tree(kept).advice_reason == "marked to keep"
    again.pipeline.close()
    other = shift("thinning.target_per_ha=600", "thinning.max_removal=1")
    assert len(other.cut) < len(before) and other.tree(kept).advice_reason == "marked to keep"


def test_a_target_may_be_set_for_the_first_time(shift):
    work = shift(scans=40)
    assert work.obey(SetTarget(450))[0] == "target_changed" and work.cut


def test_the_road_never_leads_through_a_tree_that_is_kept(shift):
    work = shift(TARGET, scans=80)
    guidance = work.pipeline.back.guidance
    assert guidance.tree_on_road and guidance.road_clear_m < 0.5 * len(guidance.road_ahead)
    work.obey(Decide("keep", guidance.tree_on_road))
    road = work.pipeline.back.guidance.road_ahead
    assert np.linalg.norm(road[:, :2] - work.place(guidance.tree_on_road)[:2], axis=1).min() > 1.5 or (
        road[-1, 0] < work.place(guidance.tree_on_road)[0]
    )
