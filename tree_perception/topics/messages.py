"""The pipeline's records as standard messages."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry import poses
from tree_perception.core.records import Grids, Tree, tree_values
from tree_perception.harvest.reach import ReachableTree
from tree_perception.io.tables import TREE_COLUMNS
from tree_perception.topics.types import (
    DiagnosticStatus,
    Header,
    KeyValue,
    OccupancyGrid,
    Path,
    Point,
    PointCloud2,
    PointField,
    Pose,
    PoseStamped,
    Quaternion,
    Range,
    Time,
    Transform,
    TransformStamped,
    Vector3,
)

DATATYPES = {"f4": PointField.FLOAT32, "f8": PointField.FLOAT64, "u4": PointField.UINT32}
DOUBLE_FIELDS = ("latitude", "longitude", "felled_at_s")  # float32 steps by nearly half a metre, and by two minutes
REACH_MEASURES = ("range_m", "bearing_deg", "dbh_m")
ADVICE_CODES = {None: 0, "leave": 1, "cut": 2}
TREE_MEASURES = [name for name, kind in TREE_COLUMNS.items() if kind is not str and name not in ("id", "x", "y", "z")]
MOST_PATH_POSES = 500


@dataclass(frozen=True)
class Place:
    """Where the base frame was at a scan's stamp."""

    stamp_ns: int
    frame: str
    map_from_base: Floats


def piece_frame(map_frame: str, piece: int | None, in_map: bool) -> str:
    """The name of a piece's frame: the map's own, once it has joined that."""
    return map_frame if in_map else f"{map_frame}_{piece}"


def header(stamp_ns: int, frame: str) -> Header:
    """A stamp and a frame."""
    seconds, nanoseconds = divmod(int(stamp_ns), 10**9)
    return Header(stamp=Time(sec=seconds, nanosec=nanoseconds), frame_id=frame)


def nanoseconds(stamp: Time) -> int:
    """A stamp as one number."""
    return stamp.sec * 10**9 + stamp.nanosec


def vector(xyz: Floats) -> Vector3:
    """(3,) as a message."""
    x, y, z = xyz.tolist()
    return Vector3(x=x, y=y, z=z)


def points(xyz: Floats) -> list[Point]:
    """(n, 3) as messages."""
    return [Point(x=x, y=y, z=z) for x, y, z in xyz.tolist()]


def pose(matrix: Floats) -> Pose:
    """A 4 x 4 transform as a pose."""
    return Pose(position=points(matrix[None, :3, 3])[0], orientation=_quaternion(matrix))


def link(stamp_ns: int, parent: str, child: str, parent_from_child: Floats) -> TransformStamped:
    """A 4 x 4 transform as a link of TF."""
    transform = Transform(translation=vector(parent_from_child[:3, 3]), rotation=_quaternion(parent_from_child))
    return TransformStamped(header=header(stamp_ns, parent), child_frame_id=child, transform=transform)


def matrix_of(transform: Transform) -> Floats:
    """A link of TF as a 4 x 4 transform."""
    turn, shift = transform.rotation, transform.translation
    rotation = poses.rotation_from_quaternion(np.array([turn.x, turn.y, turn.z, turn.w]))
    return poses.transform(rotation, np.array([shift.x, shift.y, shift.z]))


def cloud(stamp: Header, xyz: Floats, **columns: np.ndarray) -> PointCloud2:
    """(n, 3) points with further fields: whole numbers as uint32, DOUBLE_FIELDS as float64, the rest as float32."""
    columns = {"x": xyz[:, 0], "y": xyz[:, 1], "z": xyz[:, 2], **columns}
    kinds = {
        name: "f8" if name in DOUBLE_FIELDS else "f4" if v.dtype.kind == "f" else "u4" for name, v in columns.items()
    }
    records, offset = np.empty(len(xyz), list(kinds.items())), 0
    fields: list[PointField] = []
    for name, values in columns.items():
        records[name] = values
        fields.append(PointField(name=name, offset=offset, datatype=DATATYPES[kinds[name]], count=1))
        offset += records[name].itemsize
    layout = {"fields": fields, "point_step": records.itemsize, "row_step": records.nbytes}
    return PointCloud2(header=stamp, height=1, width=len(records), data=records.view(np.uint8), **layout)


def tree_cloud(stamp: Header, trees: Sequence[Tree]) -> PointCloud2:
    """One point for each tree, at breast height."""
    return cloud(
        stamp,
        tree_values(trees, "x", "y", "z"),
        id=np.array([tree.id for tree in trees], int),
        felled=np.array([tree.state == "felled" for tree in trees], int),
        **dict(zip(TREE_MEASURES, tree_values(trees, *TREE_MEASURES).T, strict=True)),
        advice=np.array([ADVICE_CODES[tree.advice] for tree in trees], int),
    )


def reachable_cloud(stamp: Header, trees: Sequence[ReachableTree]) -> PointCloud2:
    """One point for each tree, at breast height."""
    measures = {name: np.array([getattr(tree, name) for tree in trees], float) for name in REACH_MEASURES}
    return cloud(
        stamp,
        np.reshape([tree.centre for tree in trees], (-1, 3)),
        id=np.array([tree.id for tree in trees], int),
        **measures,
        advice=np.array([ADVICE_CODES[tree.advice] for tree in trees], int),
    )


def nearest_obstacle(stamp: Header, distance_m: float, work_zone_m: float) -> Range:
    """A range all round."""
    return Range(
        header=stamp, radiation_type=Range.INFRARED, field_of_view=math.tau, max_range=work_zone_m, range=distance_m
    )


def occupancy_grid(stamp: Header, grids: Grids) -> OccupancyGrid:
    """The occupancy, laid at the height of the lowest ground so that it hides nothing in RViz."""
    grid = OccupancyGrid(header=stamp)
    grid.info.map_load_time, grid.info.resolution = stamp.stamp, float(grids.cell_m)
    grid.info.height, grid.info.width = grids.occupancy.shape
    lowest_m = np.fmin.reduce(grids.elevation_m, axis=None, initial=0)
    grid.info.origin = pose(poses.transform(np.eye(3), np.array([*grids.origin, lowest_m])))
    grid.data = grids.occupancy.ravel()
    return grid


def terrain_cloud(stamp: Header, grids: Grids) -> PointCloud2:
    """A point on the ground in each cell whose elevation is known, with its slope."""
    rows, columns = np.nonzero(np.isfinite(grids.elevation_m))
    xy = grids.origin + (np.c_[columns, rows] + 0.5) * grids.cell_m
    return cloud(stamp, np.c_[xy, grids.elevation_m[rows, columns]], slope_deg=grids.slope_deg[rows, columns])


def path(stamp: Header, trajectory: Floats) -> Path:
    """Rows of t x y z qx qy qz qw, thinned to MOST_PATH_POSES."""
    rows = np.linspace(0, len(trajectory) - 1, min(len(trajectory), MOST_PATH_POSES)).round().astype(int)
    return Path(
        header=stamp,
        poses=[
            PoseStamped(
                header=header(round(time_s * 1e9), stamp.frame_id),
                pose=Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(x=qx, y=qy, z=qz, w=qw)),
            )
            for time_s, x, y, z, qx, qy, qz, qw in trajectory[rows].tolist()
        ],
    )


def road(stamp: Header, places: Floats) -> Path:
    """A way through places (n, 3), each with a level pose that faces the next. Fewer than two make no way."""
    if len(places) < 2:
        return Path(header=stamp)
    east, north = np.gradient(places[:, :2], axis=0).T
    halves, zeros = np.arctan2(north, east) / 2, np.zeros(len(places))
    stamps_s = zeros + stamp.stamp.sec + stamp.stamp.nanosec / 1e9
    return path(stamp, np.column_stack([stamps_s, places, zeros, zeros, np.sin(halves), np.cos(halves)]))


def status(name: str, level: int, sentence: str, figures: Mapping[str, object]) -> DiagnosticStatus:
    """A level, one sentence, and the figures behind it. An unknown figure is empty."""

    def text(value: object) -> str:
        return "" if value is None else str(round(value, 4) if isinstance(value, float) else value)

    values = [KeyValue(key=key, value=text(value)) for key, value in figures.items()]
    return DiagnosticStatus(level=level, name=name, message=sentence, values=values)


def _quaternion(matrix: Floats) -> Quaternion:
    x, y, z, w = poses.quaternion_from_rotation(matrix).tolist()
    return Quaternion(x=x, y=y, z=z, w=w)
