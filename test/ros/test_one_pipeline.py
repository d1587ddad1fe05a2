"""The node and `run` are one pipeline."""

import csv

import numpy as np
import pytest

from tree_perception.cli.main import main
from tree_perception.sim.bags import write_bag

TARGET = {"thinning.target_per_ha": 400}


def tree_list(folder):
    with (folder / "trees.csv").open() as file:
        return {int(row["id"]): row for row in csv.DictReader(file)}


@pytest.mark.slow
def test_the_node_and_run_give_the_same_trees_and_advice(ros, sweeps, tmp_path):
    write_bag(sweeps, tmp_path / "bag")
    settings = [word for key, value in TARGET.items() for word in ("--set", f"{key}={value}")]
    assert main(["run", str(tmp_path / "bag"), "--out", str(tmp_path / "run"), *settings]) == 0
    node = ros.start("node", "/same/tree_perception", "--out", tmp_path / "node", parameters=TARGET)
    node.connect_lidar("/same/velodyne_points")
    node.feed(sweeps)
    assert node.command.interrupt() == 0

    # The node's two threads are not in step, so what is learnt of the beam comes back a scan or two later.
    # That can tip a doubtful stem into or out of the list.
    offline, live = (list(tree_list(tmp_path / name).values()) for name in ("run", "node"))
    places = [np.array([(row["x"], row["y"]) for row in rows], float) for rows in (offline, live)]
    apart_m = np.linalg.norm(places[0][:, None] - places[1], axis=2)
    advised = [(row, live[k]) for row, k in zip(offline, apart_m.argmin(axis=1), strict=True) if row["advice"]]
    sure = [np.array([row["confidence"] for row in rows], float) >= 0.9 for rows in (offline, live)]
    near = [(np.linalg.norm(xy - (4, 0), axis=1) < 15) & is_sure for xy, is_sure in zip(places, sure, strict=True)]
    assert apart_m.min(axis=1)[near[0]].max() < 0.03 and apart_m.min(axis=0)[near[1]].max() < 0.03
    assert len(advised) > 20 and {ours["advice"] for ours, _ in advised} == {"cut", "leave"}
    assert [theirs["advice"] for _, theirs in advised] == [ours["advice"] for ours, _ in advised]
    diameters = np.array([(ours["dbh_m"] or "nan", theirs["dbh_m"] or "nan") for ours, theirs in advised], float)
    assert np.nanmedian(np.abs(np.diff(diameters))) < 0.003
