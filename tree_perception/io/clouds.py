"""Blocks of columns in, a `Cloud` out: metres, float32, about a local origin. The same for every survey format."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.blocks import Growing, row_blocks, sampled
from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud
from tree_perception.io.columns import CLASS_NAMES, INTENSITY_NAMES, SCAN_NUMBER, Columns, first_of, require_xyz
from tree_perception.io.crs import REPROJECT
from tree_perception.io.limits import MAX_SURVEY_RADIUS_M

LOCAL_FRAME_M = 500.0  # a cloud this near zero keeps its origin, which is often the scanner's position
STRAY_SHARE = 0.01  # at most this share of the points may lie far from the rest, and be dropped
COARSE_STEP_M = 0.025  # LAS files often have steps of 1 cm
LEAST_REPEATS = 10  # points for each value of a coordinate, before its steps count as rounding
DEGREES_SPAN = 0.05  # a plot in degrees is under this wide, yet metres tall; no stem in metres is


class NoPointsError(InputError):
    """A cloud is empty, which one tile among several may be."""


def gather_cloud(
    blocks: Iterable[Columns],
    origin: NDArray[np.float64] | None = None,
    metres_per_unit: tuple[float, float] = (1.0, 1.0),
    on_disk: bool = False,
) -> Cloud:
    """Join the valid points of all blocks about `origin` (m), by default a round position among the first of them."""
    scale = [metres_per_unit[0], metres_per_unit[0], metres_per_unit[1]]
    points, intensity, classes = (
        Growing(*column, on_disk=on_disk) for column in ((np.float32, 3), (np.float32,), (np.uint8,))
    )
    strays = 0
    scan_starts: dict[int, int] = {}
    for block in blocks:
        require_xyz(block)
        with np.errstate(over="ignore", invalid="ignore"):
            xyz = [np.multiply(block[axis], factor, dtype=float) for axis, factor in zip("xyz", scale, strict=True)]
            size = abs(xyz[0]) + abs(xyz[1]) + abs(xyz[2])
            valid = (size > 0) & (size < np.inf)  # missing returns are NaN, or all zero
            if not valid.any():
                continue
            if origin is None:
                origin = _origin_among([axis[valid] for axis in xyz])
            local = [(axis - centre).astype(np.float32) for axis, centre in zip(xyz, origin, strict=True)]
            near = np.maximum(np.maximum(abs(local[0]), abs(local[1])), abs(local[2])) < MAX_SURVEY_RADIUS_M
            strays += int(np.count_nonzero(valid & ~near))
            kept = slice(None) if (valid := valid & near).all() else valid
            if SCAN_NUMBER in block and valid.any():
                scan_starts.setdefault(int(block[SCAN_NUMBER][0]), points.count)
            points.append(np.stack([axis[kept] for axis in local], axis=1))
            for values, names in ((intensity, INTENSITY_NAMES), (classes, CLASS_NAMES)):
                if (column := first_of(block, names)) is not None:
                    values.append(np.nan_to_num(column[kept]))
    if strays and not points.count:
        raise InputError(
            f"it does not overlap the first file, and lies over {MAX_SURVEY_RADIUS_M / 1000:.0f} km from it: "
            "check that both have the same coordinate system"
        )
    if strays > STRAY_SHARE * points.count:
        raise InputError(
            f"{strays:,} points lie over {MAX_SURVEY_RADIUS_M / 1000:.0f} km from the rest of the survey: "
            "check that it has one coordinate system, and set input.unit if that is not in metres"
        )
    if origin is None or not points.count:
        raise NoPointsError("the cloud has no valid points")
    cloud = Cloud(
        points.finish(),
        origin,
        _informative(intensity, points.count),
        _informative(classes, points.count),
        metres_per_unit=metres_per_unit,
        warnings=(f"Left out {strays:,} stray points far from the rest.",) if strays else (),
        scan_starts=tuple(scan_starts.values())[1:],
    )
    _refuse_degrees(cloud)
    return _with_step(cloud)


def _informative(values: Growing, count: int) -> NDArray[Any] | None:
    """The column, unless some points lack it or it is all zero, as formats with fixed fields leave it."""
    return (
        values.finish() if values.count == count and any(block.any() for block in row_blocks(values.finish())) else None
    )


def _origin_among(xyz: list[NDArray[np.float64]]) -> NDArray[np.float64]:
    centre = np.array([np.median(axis[:: 1 + len(axis) // 1000]) for axis in xyz])
    return np.zeros(3) if abs(centre).max() < LOCAL_FRAME_M else np.round(centre)


def _with_step(cloud: Cloud) -> Cloud:
    """Note it if x or y was rounded, as float32 does to a northing whatever format the cloud was saved in later."""
    sample = sampled(cloud.points, 100_000)
    values = [np.unique(sample[:, axis]) for axis in range(2)]
    steps_m = [float(np.diff(v).min()) if 2 < len(v) < len(sample) / LEAST_REPEATS else 0.0 for v in values]
    if (step_m := max(steps_m)) < COARSE_STEP_M:
        return cloud
    axis, unit_m = steps_m.index(step_m), cloud.metres_per_unit[0]
    float32_step_m = float(np.spacing(np.float32(abs(cloud.origin[axis]) / unit_m))) * unit_m
    cause = "it was held as float32" if 0.4 < step_m / float32_step_m < 2.5 else "it was rounded"
    warning = (
        f"Its {'xy'[axis]} has steps of {step_m:.2g} m, since {cause}, and that blurs every stem. "
        "Export it again with full precision: as LAZ, as doubles, or about a local origin."
    )
    return replace(cloud, step_m=step_m, warnings=(*cloud.warnings, warning))


def _refuse_degrees(cloud: Cloud) -> None:
    sample = sampled(cloud.points, 100_000)
    span, place = np.ptp(sample, axis=0), abs(sample[0] + cloud.origin)
    if 0 < span[:2].max() < DEGREES_SPAN and span[2] > 1 and place[:2].max() <= 360 and place[:2].min() <= 90:
        raise InputError(f"x and y look like degrees of longitude and latitude: {REPROJECT}")
