"""The targets and the crane's space, through the whole pipeline."""

from itertools import groupby

import numpy as np
import pytest

from tree_perception.core.geometry.poses import UP, apply, inverse
from tree_perception.harvest.crane_space import UNSEEN
from tree_perception.sim.drive import NO_PARTS
from tree_perception.sim.motion import Gait
from tree_perception.sim.world import ROD, Stand, primitives

pytestmark = pytest.mark.slow
HEAVY = "thinning.target_per_ha=100", "thinning.max_removal=1"


def followed(run, scans):
    """The guidance and the machine at each scan."""
    told = []
    for entry in scans:
        run.feed([entry])
        told.append((run.pipeline.guidance(), run.pipeline.machine()))
    return told


def test_targets_are_stable_and_within_the_cranes_limits(pine, trial):
    limits = "machine.min_reach_m=3", "machine.slew_limit_deg=100", "machine.head_diameter_m=0.26"
    told = followed(trial(*HEAVY, *limits), pine[1])
    firsts = [tree_id for tree_id, _ in groupby(guidance.next_tree for guidance, _ in told if guidance.targets)]
    assert 0 < len(firsts) == len(set(firsts))
    assert all(guidance.why_no_tree for guidance, _ in told[5:] if not guidance.targets)
    for guidance, machine in told:
        for target in guidance.targets:
            offset = complex(*(target.map_from_grip[:2, 3] - machine.crane_foot[:2]))
            assert 2.9 < abs(offset) < 10.1 and (target.dbh_m or 0) < 0.26
            assert abs(np.angle(offset * np.exp(-1j * machine.heading_rad), deg=True)) < 102
            assert abs(np.angle(offset * np.exp(-1j * np.radians(target.approach_azimuth_deg)))) < 0.05


def test_a_thin_stem_is_never_in_empty_space_and_a_narrow_view_leaves_the_back_unseen(trial, simulate):
    drive, run = simulate(length_m=5), trial(*HEAVY)
    feet = np.array([drive.world.foot(xy) for xy in np.random.default_rng(2).uniform((6, -5), (10, 5), (8, 2))])
    rods = np.vstack([primitives(ROD, foot, foot + 2.2 * UP, 0.035) for foot in feet])
    space = followed(run, drive.scans(moving=lambda _: rods))[-1][0].crane_space
    for foot in apply(inverse(run.world_from_map), feet):
        assert space.kinds[np.linalg.norm(space.feet[:, :2] - foot[:2], axis=1) < 0.3, :3].any()
    assert (space.kinds[space.feet[:, 0] < -2] == UNSEEN).all() and (space.kinds[:, :3] == 0).mean() > 0.3


@pytest.mark.parametrize("crane", [True, False])
def test_no_target_is_named_after_its_cut_be_it_hidden_by_the_head_or_not(trial, simulate, monkeypatch, crane):
    monkeypatch.setattr("tree_perception.harvest.thinning.targets._is_to_cut", lambda *_: True)  # whichever is felled
    if not crane:
        monkeypatch.setattr("tree_perception.sim.drive.crane", lambda *_: NO_PARTS)
    drive = simulate(Stand(400, saplings_per_ha=0, bushes_per_ha=0), 12, Gait(2.0, fellings=1), 2, {"fov_deg": 360})
    [(tree, cut_s)], run = drive.motion.felled_at_s.items(), trial("thinning.target_per_ha=20", HEAVY[1])
    told = followed(run, drive.scans(round(10 * cut_s) + 25))
    place = apply(inverse(run.world_from_map), drive.world.trees[tree].base)[:2]
    named = [n for n, (g, _) in enumerate(told) for t in g.targets if np.hypot(*(t.map_from_grip[:2, 3] - place)) < 0.4]
    assert (crane or (named[-1] + 1) / 10 - cut_s > -0.2) and (named[-1] + 1) / 10 - cut_s <= 0.25
