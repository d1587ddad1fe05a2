"""A machine that stands for long, with sweeps whose errors are new each time or the very same."""

from dataclasses import replace

import numpy as np
import pytest

from tree_perception.sim.motion import Gait
from tree_perception.sim.score import score
from tree_perception.sim.world import Stand

pytestmark = pytest.mark.slow
SWEEP_NS = 10**8


def again(entries, count, first_ns):
    """`count` scans from `first_ns` on, that go round these entries."""
    for k in range(count):
        scan, pose = entries[k % len(entries)]
        yield replace(scan, stamp_ns=first_ns + k * SWEEP_NS), pose


@pytest.fixture(scope="module")
def halting(simulate):
    """A drive with a halt of eight seconds, its scans and truth, and the numbers of the scans in which it is still."""
    stand = Stand(700, spruce_share=0.3, saplings_per_ha=300, bushes_per_ha=200)
    drive = simulate(stand, 12, Gait(2.0, sway_deg=0, halts=1), lidar={"beams": 16, "fov_deg": 360})
    scans = list(drive.scans())
    return scans, drive.truth(), range(50, 90)


def with_long_halt(halting, repeated, count):
    scans, _, still = halting
    held = [scans[still[0]]] if repeated else scans[still[0] : still[-1]]
    yield from scans[: still[-1]]
    yield from again(held, count, scans[still[-1]][0].stamp_ns)
    for scan, pose in scans[still[-1] :]:
        yield replace(scan, stamp_ns=scan.stamp_ns + count * SWEEP_NS), pose


def table(trees):
    return np.array([(tree.id, tree.x, tree.y, tree.dbh_m, tree.dbh_sigma_m, tree.confidence) for tree in trees], float)


def known_cells(grids):
    """Each with its place on the map's lattice, since a grid ends at its last known cell."""
    known = grids.occupancy >= 0
    places = np.argwhere(known)[:, ::-1] + np.rint(np.divide(grids.origin, grids.cell_m))
    return set(zip(map(tuple, places.tolist()), grids.occupancy[known].tolist(), strict=True))


@pytest.mark.parametrize("repeated", [False, True])
def test_standing_changes_no_tree_and_hardly_a_cell(trial, halting, repeated):
    run, scans = trial(), with_long_halt(halting, repeated, 900)
    run.feed(next(scans) for _ in range(halting[2][-1] + 100))
    before = run.pipeline.result()
    run.feed(next(scans) for _ in range(800))
    after = run.pipeline.result()
    assert len(before.trees) > 50 and table(after.trees) == pytest.approx(table(before.trees), abs=1e-3, nan_ok=True)
    changed = {place for place, _ in known_cells(before.grids) ^ known_cells(after.grids)}
    assert len(changed) < 0.01 * before.grids.occupancy.size


def test_a_drive_with_a_long_halt_is_as_good_as_one_without(trial, halting):
    scans, truth, still = halting
    figures = []
    for entries in (scans, with_long_halt(halting, True, 600)):
        (run := trial()).feed(entries)
        result = run.pipeline.result()
        figures.append(score(truth, replace(result, trajectory=result.trajectory[: still[-1]])))
    short, long = figures
    assert long["dbh_rmse_m"] < max(1.2 * short["dbh_rmse_m"], 0.01) and long["dbh_within_2_sigma"] > 0.9
    assert long["completeness"] >= short["completeness"] - 0.02 and long["correctness"] == 1


@pytest.mark.parametrize("repeated", [False, True])
def test_a_machine_that_stands_from_the_start_gives_honest_diameters(trial, halting, repeated):
    """From one place the beam is unknown, so few diameters are within the default limit. This judges the others too."""
    (scans, truth, still), run = halting, trial("map.max_dbh_sigma_m=0.06")
    run.feed(again([scans[still[0]]] if repeated else scans[still[0] : still[-1]], 300, scans[still[0]][0].stamp_ns))
    result = run.pipeline.result()
    figures = score(truth, replace(result, trajectory=result.trajectory[: len(still)]))
    assert figures["completeness"] > 0.5 and figures["correctness"] == 1
    assert figures["dbh_given"] > 0.3 and figures["dbh_within_2_sigma"] > 0.9


def test_a_felling_is_noticed_however_long_the_machine_has_stood(trial, simulate):
    drive, run = simulate(length_m=6, gait=Gait(2.0, sway_deg=0, fellings=1), seed=2), trial()
    scans, [cut_s] = list(drive.scans()), drive.motion.felled_at_s.values()
    cut = round(10 * cut_s)
    run.feed(scans[: cut - 8])
    run.feed(again(scans[cut - 8 : cut - 2], 400, scans[cut - 8][0].stamp_ns))
    assert {tree.state for tree in run.pipeline.trees()} == {"standing"}
    run.feed(again(scans[cut + 2 : cut + 8], 35, first_ns := scans[cut - 8][0].stamp_ns + 400 * SWEEP_NS))
    [felled] = [tree for tree in run.pipeline.trees() if tree.state == "felled"]
    assert felled.felled_at_s == pytest.approx(first_ns / 1e9, abs=1)
