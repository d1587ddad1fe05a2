import os
import socket
from functools import partial

import numpy as np
import pytest
from distributed import LocalCluster

from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud
from tree_perception.settings.tiles import TileSettings
from tree_perception.survey.tiles import each_tile, map_tiles, plan_tiles

HERE = TileSettings()


@pytest.fixture(scope="module")
def cloud():
    points = np.random.default_rng(0).uniform(0, 100, (4000, 3)).astype(np.float32)
    points[:1000] = points[:1000].round()  # some lie right on the seams
    return Cloud(points, np.zeros(3), intensity=np.arange(len(points), dtype=np.float32))


def neighbour_counter():
    def count(reach_m, tile, part):  # local, so that it is sent whole: a worker cannot import a test
        own = tile.holds(part.points)
        gaps = np.linalg.norm(part.points[own, None, :2] - part.points[:, :2], axis=2)
        return os.getpid(), part.intensity[own], (gaps < reach_m).sum(axis=1)

    return partial(count, 4.0)


def joined(outcomes):
    ids, counts = (np.concatenate([outcome[k] for outcome in outcomes]) for k in (1, 2))
    return np.sort(ids).tolist(), counts[np.argsort(ids)].tolist()


def test_tiles_give_each_point_once_and_see_across_seams(cloud):
    shares = []
    tiled = map_tiles(neighbour_counter(), [cloud], 25, 5, HERE, lambda _, share: shares.append(share))
    assert len(tiled) == 16
    assert joined(tiled) == joined(map_tiles(neighbour_counter(), [cloud], 100, 5, HERE))
    assert shares == sorted(shares) and shares[-1] == 1


def test_one_tile_starts_no_process(cloud):
    ((process, *_),) = map_tiles(neighbour_counter(), [cloud], 95, 5, TileSettings(workers=2))
    assert process == os.getpid()


def test_empty_tiles_are_skipped_and_empty_parts_are_not(cloud):
    near, far = (Cloud(cloud.points / 10 + np.float32(shift), cloud.origin) for shift in (0, 90))
    assert len(plan_tiles([near, far], 25, 5)) == 16
    sizes = map_tiles(lambda _, *parts: [len(part.points) for part in parts], [near, far], 25, 5, HERE)
    assert sizes == [[4000, 0], [0, 4000]]


@pytest.mark.slow
def test_local_processes_agree_with_this_one(cloud):
    outcomes = map_tiles(neighbour_counter(), [cloud], 25, 5, TileSettings(workers=2))
    assert os.getpid() not in {outcome[0] for outcome in outcomes}
    assert joined(outcomes) == joined(map_tiles(neighbour_counter(), [cloud], 25, 5, HERE))


@pytest.mark.slow
def test_a_scheduler_without_workers_is_named_and_one_with_them_is_used(cloud):
    with LocalCluster(
        n_workers=0, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        address = cluster.scheduler_address
        with pytest.raises(InputError, match="no workers"):
            map_tiles(neighbour_counter(), [cloud], 50, 5, TileSettings(scheduler=address, timeout_s=2))
        cluster.scale(2)
        outcomes = map_tiles(neighbour_counter(), [cloud], 50, 5, TileSettings(scheduler=address))
    assert joined(outcomes)[0] == list(range(4000))


def test_an_unreachable_scheduler_is_named(cloud):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match=f"no Dask scheduler answers at {address}"):
            map_tiles(neighbour_counter(), [cloud], 50, 5, TileSettings(scheduler=address, timeout_s=0.3))


def test_a_coarse_buffer_keeps_every_point_near_the_core_and_some_of_each_place_beyond():
    points = np.random.default_rng(0).uniform((0, 0, 0), (40, 0.2, 0.05), (50_000, 3)).astype(np.float32)
    cloud = Cloud(points, np.zeros(3))
    west, _ = each_tile(lambda _, part: part.points[:, 0], [cloud], 20, 8, HERE, coarse_buffer=True)
    kept, given = (np.bincount(x.astype(int))[:28] for x in (west, points[:, 0]))
    assert (kept[:22] == given[:22]).all() and west.max() < 28
    assert (kept[22:] > 30).all() and (kept[22:] < given[22:] / 20).all()
