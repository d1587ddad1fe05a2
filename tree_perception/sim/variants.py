"""The same drive as another driver lays it out, in another kind of bag, or with a fault."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.poses import apply, inverse
from tree_perception.sim.bags import Storage, write_bag
from tree_perception.sim.drive import SimulatedDrive
from tree_perception.sim.lidar import FRAME, SWEEP_NS, SWEEP_S, Lidar, Records, Sweep
from tree_perception.sim.rig import Seat
from tree_perception.sim.truth import write_truth

Fields = dict[str, tuple[str, int]]  # format and offset, by name
Sweeps = Iterable[Sweep]
XYZ: Fields = {"x": ("<f4", 0), "y": ("<f4", 4), "z": ("<f4", 8)}
UPSIDE_DOWN = Rotation.from_euler("x", np.pi)
CAB, CAB_FRAME = Seat((-1.5, -0.5, -1.0), (10, -8, 0)), "cab"


def laid_out(points: Records, size: int, fields: Fields, **values: ArrayLike) -> Records:
    """Copy `points` into records of `size` bytes, with `values` for the fields that they lack."""
    formats, offsets = zip(*fields.values(), strict=True)
    records = np.zeros(len(points), {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": size})
    for name in fields:
        records[name] = values.get(name, points[name] if name in (points.dtype.names or ()) else 0)
    return records


def mounted(sweeps: Sweeps, turn: Rotation) -> Iterator[Sweep]:
    """As seen by a sensor that is turned on its mount: its true attitude is the drive's times `turn`."""
    return (_with_xyz(sweep, turn.inv().apply(sweep.xyz())) for sweep in sweeps)


def in_frame(sweeps: Sweeps, seat: Seat, frame_id: str) -> Iterator[Sweep]:
    """With the main lidar's moved into a frame that has this seat on it."""
    for sweep in sweeps:
        moved = _with_xyz(sweep, seat.turn.inv().apply(sweep.xyz() - seat.offset_m))
        yield replace(moved, frame_id=frame_id) if sweep.frame_id == FRAME else sweep


def deskewed(sweeps: Sweeps, drive: SimulatedDrive, moment_s: float = 0.0, travel: bool = True) -> Iterator[Sweep]:
    """The main lidar's as if all was seen from where it was `moment_s` after the stamp. The points keep their times.

    Without `travel`, only the turning is taken out, as by a driver that has a gyroscope alone.
    """
    for sweep in sweeps:
        if sweep.frame_id != FRAME:
            yield sweep
            continue
        times_s = (sweep.stamp_ns - drive.epoch_ns) / 1e9 + sweep.points["time"].astype(float)
        places, turns = drive.poses_at(np.maximum(times_s, 0))
        world_from_lidar = drive.pose_at(sweep.stamp_ns + round(moment_s * 1e9))
        in_world = turns.apply(sweep.xyz()) + (places if travel else world_from_lidar[:3, 3])
        yield _with_xyz(sweep, apply(inverse(world_from_lidar), in_world))


def merged(sweeps: Sweeps, drive: SimulatedDrive) -> Iterator[Sweep]:
    """The rear lidar's points, appended to each of the main one's clouds."""
    if (rear := drive.drive.rear) is None:
        raise InputError("the variant 'merged' needs a drive with two lidars")
    in_turn = iter(sweeps)
    for front, back in zip(in_turn, in_turn, strict=False):
        moved = _with_xyz(back, rear.seat.turn.apply(back.xyz()) + rear.seat.offset_m).points
        moved["time"] += rear.late_s
        yield replace(front, points=np.concatenate([front.points, moved]))


def _with_xyz(sweep: Sweep, xyz: Floats) -> Sweep:
    points = sweep.points[: len(xyz)].copy()
    points["x"], points["y"], points["z"] = xyz.T
    return replace(sweep, points=points)


def _gridded(records: Records, sweep: Sweep, lidar: Lidar, empty: float) -> Records:
    """Firings by rings, with `empty` coordinates where no return came back."""
    grid = np.zeros((lidar.firings, lidar.beams), records.dtype)
    grid["x"] = grid["y"] = grid["z"] = empty
    grid[np.round((sweep.points["time"] / SWEEP_S + 1) * lidar.firings).astype(int), sweep.points["ring"]] = records
    return grid


def _from_start(sweeps: Sweeps) -> Iterator[tuple[Sweep, Floats]]:
    """Each sweep stamped at its start, and its points' seconds since then."""
    for sweep in sweeps:
        since_s = np.maximum(sweep.points["time"].astype(float) + SWEEP_S, 0)
        yield replace(sweep, stamp_ns=sweep.stamp_ns - SWEEP_NS), since_s


def _ouster(sweeps: Sweeps, lidar: Lidar) -> Sweeps:
    fields = XYZ | {"intensity": ("<f4", 16), "t": ("<u4", 20), "reflectivity": ("<u2", 24), "ring": ("<u2", 26)}
    for sweep, since_s in _from_start(sweeps):
        yield replace(sweep, points=_gridded(laid_out(sweep.points, 48, fields, t=since_s * 1e9), sweep, lidar, 0).T)


def _hesai(sweeps: Sweeps, lidar: Lidar) -> Sweeps:
    fields = XYZ | {"intensity": ("<f4", 12), "ring": ("<u2", 16), "timestamp": ("<f8", 18)}
    for sweep, since_s in _from_start(sweeps):
        yield replace(sweep, points=laid_out(sweep.points, 26, fields, timestamp=sweep.stamp_ns / 1e9 + since_s))


def _livox(sweeps: Sweeps, lidar: Lidar) -> Sweeps:
    fields = XYZ | {"intensity": ("<f4", 12), "tag": ("u1", 16), "line": ("u1", 17), "timestamp": ("<f8", 18)}
    for sweep, since_s in _from_start(sweeps):
        yield replace(sweep, points=laid_out(sweep.points, 26, fields, timestamp=sweep.stamp_ns + since_s * 1e9))


def _nebula(sweeps: Sweeps, lidar: Lidar) -> Sweeps:
    fields = XYZ | {"intensity": ("u1", 12), "channel": ("<u2", 14), "time_stamp": ("<u4", 28)}
    for sweep, since_s in _from_start(sweeps):
        points = laid_out(sweep.points, 32, fields, channel=sweep.points["ring"], time_stamp=since_s * 1e9)
        yield replace(sweep, points=points)


def _organised(sweeps: Sweeps, lidar: Lidar) -> Sweeps:
    return (replace(sweep, points=_gridded(sweep.points, sweep, lidar, np.nan)) for sweep in sweeps)


def _untimed(sweeps: Sweeps, lidar: Lidar) -> Sweeps:
    return (replace(sweep, points=laid_out(sweep.points, 16, XYZ)) for sweep in sweeps)


def _gap(sweeps: Sweeps, lidar: Lidar) -> Sweeps:
    return (sweep for number, sweep in enumerate(sweeps) if not 50 <= number < 75)


def _glitches(sweeps: Sweeps, lidar: Lidar) -> Sweeps:
    """Empty, all NaN, cut short, repeated, late, and a second with the window covered."""
    rng = np.random.default_rng(0)
    for number, sweep in enumerate(sweeps):
        if number == 20:
            yield replace(sweep, points=sweep.points[:0])
        elif number == 30:
            yield _with_xyz(sweep, sweep.xyz() * [np.nan, 1, 1])
        elif number == 40:
            yield replace(sweep, cut_bytes=1001)
        elif 80 <= number < 90:
            yield _with_xyz(sweep, rng.normal(0, 0.3, (3, 300)).T)
        else:
            yield sweep
        if number in (50, 60):
            yield replace(sweep, stamp_ns=sweep.stamp_ns - 5 * SWEEP_NS * (number == 60))


def _snow(sweeps: Sweeps, lidar: Lidar) -> Sweeps:
    """A flake within a few metres stops 8% of the rays."""
    rng = np.random.default_rng(0)
    for sweep in sweeps:
        xyz = sweep.xyz()
        flakes = np.flatnonzero(rng.random(len(xyz)) < 0.08)
        to_flake_m = 1 + rng.exponential(4, len(flakes))
        xyz[flakes] *= np.minimum(1, to_flake_m / np.linalg.norm(xyz[flakes], axis=1))[:, None]
        yield _with_xyz(sweep, xyz)


@dataclass(frozen=True)
class Variant:
    """How a drive is recorded."""

    edit: Callable[[Sweeps, Lidar], Sweeps] = lambda sweeps, lidar: sweeps
    topic: str = "/velodyne_points"
    storage: Storage = "mcap"
    turn: Rotation | None = None  # of the sensor on its mount
    kept_share: float = 1.0  # of the file, when the power went while recording
    process: Callable[[Sweeps, SimulatedDrive], Sweeps] = lambda sweeps, drive: sweeps  # by a node behind the driver
    cab: Seat | None = None  # whose frame the clouds come in

    def sweeps(self, sweeps: Sweeps, lidar: Lidar) -> Sweeps:
        """The Velodyne's `sweeps`, changed."""
        if self.cab is not None:
            sweeps = in_frame(sweeps, self.cab, CAB_FRAME)
        return self.edit(sweeps if self.turn is None else mounted(sweeps, self.turn), lidar)


VARIANTS = {
    "velodyne": Variant(),
    "ouster": Variant(_ouster, "/ouster/points"),
    "hesai": Variant(_hesai, "/lidar_points"),
    "livox": Variant(_livox, "/livox/lidar"),
    "nebula": Variant(_nebula),
    "organised": Variant(_organised),
    "untimed": Variant(_untimed),
    "gap": Variant(_gap),
    "glitches": Variant(_glitches),
    "snow": Variant(_snow),
    "upside-down": Variant(turn=UPSIDE_DOWN),
    "cab-frame": Variant(cab=CAB),
    "deskewed": Variant(process=deskewed),
    "merged": Variant(process=merged),
    "ros1": Variant(storage="ros1"),
    "sqlite": Variant(storage="sqlite"),
    "compressed": Variant(storage="mcap-zstd"),
    "truncated": Variant(kept_share=0.8),
}


def write_drive(
    drive: SimulatedDrive, folder: Path, variant: Variant = VARIANTS["velodyne"], sweeps: Sweeps | None = None
) -> Path:
    """Write a bag of `sweeps` (all of the drive's by default) and the folder `truth`. Returns the bag's path."""
    bag = folder / ("drive.bag" if variant.storage == "ros1" else "bag")
    recorded = variant.sweeps(variant.process(drive.sweeps() if sweeps is None else sweeps, drive), drive.drive.lidar)
    mounts = [variant.cab.mount(CAB_FRAME)] if variant.cab else []
    write_bag(chain(mounts, drive.with_readings(recorded)), bag, variant.topic, variant.storage)
    if variant.kept_share < 1:
        (bag / "metadata.yaml").unlink()
        with next(bag.glob("*.mcap")).open("r+b") as file:
            file.truncate(int(file.seek(0, 2) * variant.kept_share))
    truth = drive.truth()
    if variant.turn is not None and truth.trajectory is not None:
        truth.trajectory[:, 4:] = (Rotation.from_quat(truth.trajectory[:, 4:]) * variant.turn).as_quat()
    write_truth(truth, folder / "truth")
    return bag
