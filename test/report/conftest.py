import numpy as np
import pytest

from tree_perception.io.records import FREE, OCCUPIED, UNKNOWN, Grids, Health, Result, StemSection, Tree

MARKUP = '</script><img src=x onerror="document.title=1">$data'


def grids(origin=(-10.0, -5.0)):
    """30 by 20 m, rising northward. The north-east corner is unknown, and one cell at (2.25, -0.75) occupied."""
    occupancy = np.full((40, 60), FREE, np.int8)
    occupancy[30:, 45:], occupancy[8, 24] = UNKNOWN, OCCUPIED
    elevation = np.where(occupancy == UNKNOWN, np.nan, 0.05 * np.arange(40)[:, None]).astype(np.float32)
    return Grids(origin, 0.5, occupancy, elevation, 0 * elevation + 5.7)


@pytest.fixture
def drive():
    curve = tuple(StemSection(height, 0.31 - 0.01 * height, 0.004) for height in (0.5, 1.0, 1.5, 2.5))
    trees = [
        Tree(7, 0.0, 0.0, 1.3, np.float32(0.3), 0.005, lean_deg=1.5, volume_m3=0.7, curve=curve),
        Tree(8, -6.0, 4.0, 1.5, 0.2, state="felled", volume_m3=0.3),
        Tree(np.int64(9), 6.0, -4.0, 1.1, height_m=float("nan")),
    ]
    stamps_s = 1_750_000_000.123456 + 0.1 * np.arange(20)
    trajectory = np.c_[stamps_s, np.linspace(-5, 5, 20), np.full(20, 2.0), np.zeros((20, 4)), np.ones(20)]
    states = ["tracking"] * 15 + ["degraded"] * 2 + ["lost"] * 3
    health = Health(stamps_s, states, np.arange(20)[::-1], np.r_[np.full(17, 0.01), [np.nan] * 3])
    summary = {"source": MARKUP, "timings": {"scan_ms": np.float32(12.5), "unknown": float("nan")}}
    return Result("drive", trees, 500.0, None, summary, [MARKUP], trajectory=trajectory, grids=grids(), health=health)


@pytest.fixture
def change():
    x, y = 504_000.0, 7_071_000.0
    trees = [
        Tree(1, x + 15, y + 10, 121.3, None, None, 21.5, 14.0, "felled", fate="removed"),
        Tree(2, x + 5, y + 6, 121.0, None, None, 18.0, 9.0, "felled", fate="fallen"),
    ]
    before, after = grids((x, y)), grids((x, y))
    before.elevation_m[:20] += 20
    return Result("change", trees, 525.0, summary={"shift_m": [0.25, -0.5, 0.0]}, canopies=(before, after))
