"""The records that readers, pipelines and writers exchange."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.events import Event
from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.sample_plots import SamplePlot, StandRow

BREAST_HEIGHT_M = 1.3
NOISE_CLASSES = (7, 18)  # ASPRS: low and high noise
UNKNOWN, FREE, OCCUPIED = -1, 0, 100
MAY_STAND, TOP_HIDDEN = "may still stand", "lacks only its stem"  # doubts about a removed tree


@dataclass(frozen=True)
class Scan:
    """One sweep of a lidar, in the sensor's frame, with missing returns already dropped."""

    stamp_ns: int
    points: NDArray[np.float32]  # (n, 3) m, C order, writable, finite
    offsets_s: NDArray[np.float32] | None = None  # (n,) time of each point after the stamp; may be negative
    frame_id: str = ""
    lidar: int = 0  # which of the machine's lidars; 0 is the main one, whose pose is reported

    @cached_property
    def extent_s(self) -> tuple[float, float]:
        """The first and the last of `offsets_s`; zeros without any."""
        if self.offsets_s is None or not len(self.offsets_s):
            return 0.0, 0.0
        return float(self.offsets_s.min()), float(self.offsets_s.max())


@dataclass(frozen=True)
class Cloud:
    """A survey, in metres about a local origin."""

    points: NDArray[np.float32]  # (n, 3) m, C order; add `origin` for the survey's own coordinates
    origin: NDArray[np.float64]  # (3,) m
    intensity: NDArray[np.float32] | None = None  # (n,) on the scanner's own scale
    classification: NDArray[np.uint8] | None = None  # (n,) ASPRS classes: 2 is ground
    crs_wkt: str | None = None
    metres_per_unit: tuple[float, float] = (1.0, 1.0)  # of the input's x and y, and of its z
    warnings: tuple[str, ...] = ()  # from reading it, for the result's own list
    file: Path | None = None  # that it was read from
    scan_starts: tuple[int, ...] = ()  # if the file holds several scans: the row at which each later one begins
    step_m: float = 0.0  # that x or y was rounded to, if that is coarse enough to matter
    unit_is_assumed: tuple[bool, bool] = (False, False)  # metres were, since nothing names that of x and y, or of z


def files_of(clouds: Iterable[Cloud]) -> tuple[Path, ...]:
    """The files that the clouds were read from."""
    return tuple(dict.fromkeys(cloud.file for cloud in clouds if cloud.file))


@dataclass(frozen=True)
class StemSection:
    """One measured cross-section of a stem."""

    height_m: float  # above the ground
    diameter_m: float
    sigma_m: float | None = None


@dataclass(frozen=True)
class Tree:
    """One row of `trees.csv`. What was not measured is None."""

    id: int
    x: float  # x, y and z: the stem's centre 1.3 m above the ground
    y: float
    z: float
    dbh_m: float | None = None
    dbh_sigma_m: float | None = None
    height_m: float | None = None
    crown_area_m2: float | None = None
    state: Literal["standing", "felled"] = "standing"
    lean_deg: float | None = None
    lean_azimuth_deg: float | None = None  # the way the stem leans, anticlockwise from the x axis
    volume_m3: float | None = None
    volume_extrapolated_m3: float | None = None  # the part of `volume_m3` outside the measured sections
    fate: Literal["removed", "fallen"] | None = None  # of a tree removed between two surveys
    curve: tuple[StemSection, ...] = ()
    dbh_extrapolated: bool | None = None  # `dbh_m` rests on sections at other heights alone; None without a DBH
    found_by: str | None = None  # "stem", or "top" for a tree that shows only as a crown
    latitude: float | None = None  # degrees, WGS 84, where GNSS or a prior has placed the map
    longitude: float | None = None
    advice: Literal["cut", "leave"] | None = None  # where a thinning has a target
    felled_at_s: float | None = None  # by the scans' stamps, in seconds since 1970
    felled_within_s: float | None = None  # how far either way the true time may lie
    advice_reason: str | None = None
    dbh_modelled: bool = False  # `dbh_m` comes from the tree's height, by a curve fitted to other trees
    plot: str | None = None  # the sample plot that it stands in
    confidence: float | None = None  # of a drive: the probability that it is a tree
    former_ids: str | None = None  # of a drive: other ids that this tree was listed under, with spaces between
    earth_sigma_m: float | None = None  # the root mean square distance by which `latitude` and `longitude` are off
    height_source: Literal["ground", "flight"] | None = None  # of a map: from where `height_m` was measured


def tree_values(trees: Sequence[Tree], *names: str) -> Floats:
    """The named fields as an array of (trees, names), with NaN for what was not measured."""
    return np.array([[getattr(tree, name) for name in names] for tree in trees], float).reshape(-1, len(names))


@dataclass(frozen=True)
class Grids:
    """Rasters on one lattice in the map frame, indexed [row, column] with y rising by row and x by column."""

    origin: tuple[float, float]  # m, the outer corner of cell [0, 0]
    cell_m: float
    occupancy: NDArray[np.int8]  # UNKNOWN, FREE or OCCUPIED
    elevation_m: NDArray[np.float32]  # NaN where unknown
    slope_deg: NDArray[np.float32]  # NaN where unknown


@dataclass(frozen=True)
class Mesh:
    """A triangulated surface."""

    vertices: Floats  # (n, 3) m
    triangles: Ints  # (m, 3)


@dataclass(frozen=True)
class Health:
    """How tracking went, with one entry for each scan that was offered."""

    stamps_s: Floats
    states: list[str]  # "tracking", "degraded" or "lost"
    stems_in_use: Ints
    sigma_m: Floats  # of the position; NaN without a pose


@dataclass(frozen=True)
class Result:
    """All that a result folder holds. Coordinates are in metres, whatever the input's unit."""

    kind: Literal["drive", "survey", "change"]
    trees: list[Tree]
    area_m2: float | None = None  # really seen: what the stand figures are taken over
    in_area: frozenset[int] | None = None  # ids of the trees inside that area; None for all
    summary: dict[str, Any] = field(default_factory=dict)  # counts, timings and settings, fit for JSON
    warnings: list[str] = field(default_factory=list)
    crs_wkt: str | None = None
    metres_per_unit: tuple[float, float] = (1.0, 1.0)  # writers give x, y and z back in the input's units
    trajectory: Floats | None = None  # (n, 8) float64: t x y z qx qy qz qw
    grids: Grids | None = None
    health: Health | None = None
    canopies: tuple[Grids, Grids] | None = None  # of a change: canopy height before and after, as `elevation_m`
    input_files: tuple[Path, ...] = ()  # which writing the result must not touch
    breast_slices: dict[int, Floats] = field(default_factory=dict)  # by id: returns (n, 2) m about the stem's centre
    anchor: Anchor | None = None  # of a drive's map frame on the Earth
    pieces: dict[int, "Result"] = field(default_factory=dict)  # of its map that could not be placed in it, by number
    canopy: Grids | None = None  # of a survey: canopy height, as `elevation_m`
    crowns: dict[int, Floats] = field(default_factory=dict)  # by id: the outline (n, 2) m about the tree's x and y
    doubts: dict[int, str] = field(default_factory=dict)  # by id: why a tree should be checked
    events: Sequence[Event] = ()  # of a drive: of every shift that its map has seen
    site_lines: dict[str, list[Floats]] = field(default_factory=dict)  # its roads and outlines (n, 2), by kind
    strip_roads: tuple[Floats, ...] = ()  # of a thinning: the middle (n, 2) of each that the chassis has driven
    road_ahead: Floats | None = None  # (n, 2), as it was published at the end
    plots: tuple[SamplePlot, ...] = ()  # the user's
    stand_table: tuple[StandRow, ...] = ()
    unseen_trees: Sequence[Tree] = ()  # of a drive: a prior's, on ground that the lidar has not seen
    unseen_terrain: Grids | None = None  # likewise
    missed_share: float = 0.0  # of a drive: stem-like structures that gave no tree, for each that gave one
