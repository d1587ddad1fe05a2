"""A result's errors against the truth. `docs/simulator.md` explains each figure."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation, Slerp

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.core.records import FREE, OCCUPIED, UNKNOWN, Grids, Result, Tree, tree_values
from tree_perception.io.paths import existing
from tree_perception.io.user_tables.trees import result_frame, result_kind
from tree_perception.sim.motion import SENSOR_HEIGHT_M
from tree_perception.sim.truth import WORK_RADIUS_M, Truth, read_numbers, read_tree_table, read_truth

Figures = dict[str, float]
MATCH_RADIUS_M, CHANGE_MATCH_RADIUS_M = 0.4, 1.5
FREE_BELOW, OCCUPIED_ABOVE = 0.1, 0.65  # darkness in a Nav2 map; the grey of an unknown cell is 0.196
UNSEEN_M = 3.0
DOUBTFUL_COMPLETENESS = 0.1  # chance alone pairs about this many
UP_WEIGHT = 0.1  # m2: it decides the tilt only about a path that is straight to within a few decimetres
CRANE_REACH_M, COUNTED_DBH_M = 10.0, 0.07  # the trees that thinning advice is judged on
SETTLING_SCANS = 10  # nothing is known of the speed in the first second


@dataclass(frozen=True)
class Alignment:
    """The rigid motion from a result's frame to the truth's."""

    rotation: Rotation
    shift: Floats

    def to_world(self, points: Floats) -> Floats:
        """(n, 3) points of the result, in the truth's frame."""
        return points @ self.rotation.as_matrix().T + self.shift

    def to_map(self, points: Floats) -> Floats:
        """(n, 3) true points, in the result's frame."""
        return (points - self.shift) @ self.rotation.as_matrix()


def score(truth: Truth, result: Result, radius_m: float | None = None) -> Figures:
    """Every figure that `truth` and `result` allow. Trees within `radius_m` of each other can be the same tree."""
    figures, true_trees, places = Figures(), truth.trees, tree_values(result.trees, "x", "y", "z")
    judged = np.ones(len(places), bool)
    if truth.trajectory is not None:
        if result.trajectory is None or not len(result.trajectory):
            raise InputError("The truth is of a drive, but the result has no trajectory")
        figures, alignment = score_trajectory(truth, result.trajectory)
        path, places = truth.trajectory[::10, 1:4], alignment.to_world(places)
        judged = cKDTree(path[:, :2]).query(places[:, :2])[0] <= WORK_RADIUS_M
        if true_trees and result.grids is not None:
            figures |= _score_grid(truth, result.grids, path, alignment)
        if true_trees and any(tree.advice for tree in result.trees):
            figures |= _score_advice(true_trees, result.trees, places, path)
    else:
        if truth.area is not None:
            judged = ((places[:, :2] >= truth.area[0]) & (places[:, :2] <= truth.area[1])).all(1)
        if result.kind == "change":  # it lists only the removed trees
            true_trees, radius_m = _removed(true_trees), radius_m or CHANGE_MATCH_RADIUS_M
        elif result.kind == "survey":
            true_trees = _standing_in_survey(true_trees, places, radius_m or MATCH_RADIUS_M)
    if true_trees:
        figures |= _score_trees(true_trees, truth.wanted, result.trees, places, judged, radius_m or MATCH_RADIUS_M)
    return {name: round(float(value), 4) for name, value in figures.items() if np.isfinite(value)}


def _removed(listed: list[Tree]) -> list[Tree]:
    """The trees that a list marks as cut. One that marks none is a list of the cut trees."""
    return [tree for tree in listed if tree.state == "felled"] or listed


def _standing_in_survey(listed: list[Tree], found: Floats, radius_m: float) -> list[Tree]:
    """A tree that is marked as cut is not missed by a survey. If it is found, the survey came before the cut."""
    seen = match(tree_values(listed, "x", "y"), found[:, :2], radius_m)
    return [replace(tree, state="standing") for row, tree in enumerate(listed) if tree.state != "felled" or row in seen]


def score_folders(
    truth: Path, result: Path, radius_m: float | None = None, warn: Callable[[str], None] = lambda _: None
) -> Figures:
    """`score` on a result folder, and a truth folder or a user's own list. Doubts about the list go to `warn`."""
    if not any((result / name).is_file() for name in ("trees.csv", "trajectory.tum")):
        raise InputError(f"{result} has no trees.csv or trajectory.tum: give a truth and a result folder")
    try:
        frame = result_frame(result)
        known, path = read_truth(existing(truth), frame), read_numbers(result / "trajectory.tum")
        trees = read_tree_table(result, frame)
        found = Result(result_kind(result, trees), trees, trajectory=path, grids=_read_grid(result / "map.yaml"))
    except (KeyError, ValueError) as error:
        raise InputError(f"A file in {truth} or {result} is damaged: {error}") from error
    if not known.trees and known.trajectory is None:
        raise InputError(" ".join([f"{truth} has no trees or path: give a list with x and y.", *known.warnings]))
    figures = score(known, found, radius_m)
    for warning in known.warnings:
        warn(warning)
    if known.trajectory is None and found.trees and figures.get("completeness", 0) < DOUBTFUL_COMPLETENESS:
        warn(_why_unmatched(known.trees, found.trees, radius_m or MATCH_RADIUS_M))
    return figures


def _why_unmatched(true: list[Tree], found: list[Tree], radius_m: float) -> str:
    places = tree_values(found, "x", "y")
    if len(match(tree_values(true, "y", "x"), places, radius_m)) > len(true) / 2:
        return "The list's x and y seem to be swapped: x is east, and y north."
    apart_m = np.median(cKDTree(places).query(tree_values(true, "x", "y"))[0])
    return (
        f"The list's trees lie about {apart_m:,.1f} m from the nearest found: check its coordinates, or set --radius."
    )


def _score_positions(true: Floats, found: Floats) -> tuple[Figures, Alignment]:
    """Against a path of t x y z, as GNSS gives. Both frames are level, which fixes the roll of a straight drive."""
    found = found[(found[:, 0] >= true[0, 0]) & (found[:, 0] <= true[-1, 0])]
    a, b = np.column_stack([np.interp(found[:, 0], true[:, 0], axis) for axis in true[:, 1:].T]), found[:, 1:4]
    up = [0, 0, 1]
    weights = np.r_[np.ones(len(a)), UP_WEIGHT * len(a)]
    rotation = Rotation.align_vectors([*(a - a.mean(0)), up], [*(b - b.mean(0)), up], weights)[0]
    alignment = Alignment(rotation, a.mean(0) - rotation.apply(b.mean(0)))
    return {"ate_m": _rms(np.linalg.norm(alignment.to_world(b) - a, axis=1))}, alignment


def score_trajectory(truth: Truth, found: Floats) -> tuple[Figures, Alignment]:
    """Errors of (n, 8) poses after one rigid alignment, and that alignment."""
    true = truth.trajectory
    assert true is not None
    if len(true) < 2 or not ((found[:, 0] >= true[0, 0]) & (found[:, 0] <= true[-1, 0])).any():
        raise InputError("No pose of the result lies within the true path's times: are both on the same clock?")
    if true.shape[1] == 4:
        return _score_positions(true, found)
    times_s = true[:, 0] - true[0, 0]
    stamps_s = np.clip(found[:, 0] - true[0, 0], 0, times_s[-1])
    place = make_interp_spline(times_s, true[:, 1:4], k=1)(stamps_s)
    turn = Slerp(times_s, Rotation.from_quat(true[:, 4:]))(stamps_s)
    found_place, found_turn = found[:, 1:4], Rotation.from_quat(found[:, 4:])

    def with_axes(places: Floats, turns: Rotation) -> Floats:  # positions alone leave a straight drive's roll open
        return np.vstack([places, *(places + turns.apply(5 * axis) for axis in np.eye(3))])

    a, b = with_axes(place, turn), with_axes(found_place, found_turn)
    rotation = Rotation.align_vectors(a - a.mean(0), b - b.mean(0))[0]
    alignment = Alignment(rotation, a.mean(0) - rotation.apply(b.mean(0)))
    start = min(SETTLING_SCANS, len(found) - 1)
    true_way = turn[start].inv().apply(place[-1] - place[start])
    found_way = found_turn[start].inv().apply(found_place[-1] - found_place[start])
    return {
        "scans_posed": len(np.unique(stamps_s.round(2))) / len(true if truth.stamps_s is None else truth.stamps_s),
        "ate_m": _rms(np.linalg.norm(alignment.to_world(found_place) - place, axis=1)),
        "attitude_deg": _rms(np.degrees((turn.inv() * rotation * found_turn).magnitude())),
        "end_error_m": float(np.linalg.norm(true_way - found_way)),
        "map_tilt_deg": float(np.degrees(np.arccos(min(1, rotation.as_matrix()[2, 2])))),
    }, alignment


def match(true_xy: Floats, found_xy: Floats, radius_m: float) -> dict[int, int]:
    """The found row for each true row that has one: nearest pairs first, each tree at most once."""
    pairs = cKDTree(true_xy).sparse_distance_matrix(cKDTree(found_xy), radius_m, output_type="ndarray")
    partner, taken = dict[int, int](), set[int]()
    for i, j, _ in np.sort(pairs, order="v").tolist():
        if i not in partner and j not in taken:
            partner[i] = j
            taken.add(j)
    return partner


def _score_trees(
    true: list[Tree], wanted: frozenset[int], found: list[Tree], places: Floats, judged: Mask, radius_m: float
) -> Figures:
    true_places = tree_values(true, "x", "y", "z")
    partner = match(true_places[:, :2], places[:, :2], radius_m)
    rows = [i for i in partner if true[i].id in wanted]
    offsets = places[[partner[i] for i in rows]] - true_places[rows]
    wanted_count = sum(tree.id in wanted for tree in true)
    felled = [i for i, tree in enumerate(true) if tree.state == "felled" and tree.id in wanted]
    called_felled = {j for j, tree in enumerate(found) if tree.state == "felled" and judged[j]}
    return {
        "wanted": wanted_count,
        "reported": judged.sum(),
        "completeness": len(rows) / max(wanted_count, 1),
        "correctness": judged[list(partner.values())].sum() / max(judged.sum(), 1),
        "position_rmse_m": _rms(np.linalg.norm(offsets[:, :2], axis=1)),
        "ground_rmse_m": _rms(offsets[:, 2]),
        **_score_measures([true[i] for i in rows], [found[partner[i]] for i in rows]),
        "earth_rmse_m": _earth_error_m([true[i] for i in rows], [found[partner[i]] for i in rows]),
        "felled": len(felled),
        "felled_found": sum(partner.get(i) in called_felled for i in felled),
        "felled_false": len(called_felled - {j for i, j in partner.items() if true[i].state == "felled"}),
    }


def _score_measures(true: list[Tree], found: list[Tree]) -> Figures:
    """Errors of the measurements of paired trees."""
    names = "dbh_m", "height_m", "crown_area_m2", "lean_deg", "volume_m3"
    values, true_values = tree_values(found, *names), tree_values(true, *names)
    dbh, height, crown, lean, volume = (values - true_values).T
    given = np.isfinite(values).sum(0) / max(len(found), 1)
    sigma = tree_values(found, "dbh_sigma_m")[:, 0]
    covered = np.where(np.isfinite(dbh) & np.isfinite(sigma).any(), abs(dbh) <= 2 * sigma, np.nan)
    curve, sections = [], 0
    for known, tree in zip(true, found, strict=True):
        profile = [s.height_m for s in known.curve], [s.diameter_m for s in known.curve]
        curve += [s.diameter_m - np.interp(s.height_m, *profile) for s in tree.curve if known.curve]
        sections += len({section.height_m // 0.5 for section in tree.curve})
    return {
        "dbh_given": given[0],
        "dbh_rmse_m": _rms(dbh),
        "dbh_bias_m": _mean(dbh),
        "dbh_within_2_sigma": _mean(covered),
        "dbh_outside_2_sigma": (abs(dbh) > 2 * np.nan_to_num(sigma)).sum(),
        "dbh_sigma_ratio": _rms(sigma) / (_rms(dbh) or np.nan),
        "height_given": given[1],
        "height_rmse_m": _rms(height),
        "crown_given": given[2],
        "crown_area_rmse_m2": _rms(crown),
        "lean_given": given[3],
        "lean_rmse_deg": _rms(lean),
        "volume_given": given[4],
        "volume_rmse_m3": _rms(volume),
        "volume_relative_rmse": _rms(volume / true_values[:, 4]),
        "volume_relative_bias": _mean(volume / true_values[:, 4]),
        "curve_rmse_m": _rms(np.array(curve)),
        "curve_sections_per_tree": sections / max(len(found), 1),
    }


def _earth_error_m(true: list[Tree], found: list[Tree]) -> float:
    """The error of paired trees' latitude and longitude."""
    places = np.stack([tree_values(trees, "latitude", "longitude") for trees in (true, found)])
    places = np.pad(places[:, np.isfinite(places).all((0, 2))], ((0, 0), (0, 0), (0, 1)))
    if not places.size:
        return np.nan
    plane = TangentPlane(*places[0, 0])
    return _rms(np.linalg.norm(plane.to_metres(places[1]) - plane.to_metres(places[0]), axis=1))


def _score_advice(true: list[Tree], found: list[Tree], places: Floats, path: Floats) -> Figures:
    """The true stand within the crane's reach, after every tree whose advice is `cut` has been cut."""
    road, xy, dbh_m = cKDTree(path[:, :2]), tree_values(true, "x", "y"), tree_values(true, "dbh_m")[:, 0]
    partner = match(xy, places[:, :2], MATCH_RADIUS_M)
    advice = np.array([(i in partner and found[partner[i]].advice) or "" for i in range(len(true))])
    zone = (road.query(xy)[0] <= CRANE_REACH_M) & (dbh_m >= COUNTED_DBH_M)
    cut, left = zone & (advice == "cut"), zone & (advice != "cut")
    low, high, cell_m = path[:, :2].min(0) - CRANE_REACH_M, path[:, :2].max(0) + CRANE_REACH_M, 0.25
    cells = np.stack(np.meshgrid(*map(np.arange, low, high, [cell_m] * 2)), -1).reshape(-1, 2)
    area_m2 = (road.query(cells)[0] <= CRANE_REACH_M).sum() * cell_m**2
    gaps_m = cKDTree(xy[left]).query(xy[left], k=2)[0][:, 1]
    return {
        "advised": _mean(advice[zone] != ""),
        "left_per_ha": 1e4 * left.sum() / area_m2,
        "thinning_ratio": _mean(dbh_m[cut]) / _mean(dbh_m[left]),
        "crowded_share": _mean(gaps_m < 0.5 * np.sqrt(area_m2 / max(left.sum(), 1))),
        "cut_unreal": sum(tree.advice == "cut" for tree in found) - (advice == "cut").sum(),
    }


def _score_grid(truth: Truth, grids: Grids, path: Floats, alignment: Alignment) -> Figures:
    """Stems and boulders are not free, the driven trail is not blocked, and unseen ground is unknown."""
    if truth.boulders is None or truth.echo_cells is None:
        return {}
    occupancy, origin = np.pad(grids.occupancy, 1, constant_values=UNKNOWN), np.array(grids.origin) - grids.cell_m

    def at(points: Floats) -> np.ndarray:
        cells = np.floor((alignment.to_map(points)[:, :2] - origin) / grids.cell_m).astype(int)[:, ::-1]
        return occupancy[tuple(np.clip(cells, 0, np.array(occupancy.shape) - 1).T)]

    def centres(value: int) -> Floats:
        return origin + (np.argwhere(occupancy == value)[:, ::-1] + 0.5) * grids.cell_m

    standing = [tree for tree in truth.trees if tree.id in truth.wanted and tree.state == "standing"]
    stems, trail = at(tree_values(standing, "x", "y", "z")), at(path - [0, 0, SENSOR_HEIGHT_M])
    to_occupied_m = cKDTree(centres(OCCUPIED)).query(alignment.to_map(truth.boulders[:, :3])[:, :2])[0]
    returns = alignment.to_map(np.c_[truth.echo_cells, np.full(len(truth.echo_cells), path[:, 2].mean())])
    to_return_m = cKDTree(returns[:, :2]).query(centres(FREE), distance_upper_bound=UNSEEN_M)[0]
    return {
        "stems_in_free_cells": (stems == FREE).sum(),
        "stems_occupied": _mean(stems == OCCUPIED),
        "boulders_missed": (to_occupied_m > truth.boulders[:, 3] + grids.cell_m).sum(),
        "free_unseen": np.isinf(to_return_m).sum() / max(len(to_return_m), 1),
        "trail_free": _mean(trail == FREE),
        "trail_blocked": _mean(trail == OCCUPIED),
    }


def _read_grid(path: Path) -> Grids | None:
    if not path.exists():
        return None
    import yaml
    from PIL import Image

    meta = yaml.safe_load(path.read_text())
    shade = np.asarray(Image.open(path.parent / meta["image"]).convert("L"))[::-1] / 255
    darkness = shade if meta.get("negate") else 1 - shade
    occupancy = np.select([darkness < FREE_BELOW, darkness > OCCUPIED_ABOVE], [FREE, OCCUPIED], UNKNOWN)
    unknown = np.full(shade.shape, np.nan, np.float32)
    return Grids(tuple(meta["origin"][:2]), meta["resolution"], occupancy.astype(np.int8), unknown, unknown)


def _mean(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else np.nan


def _rms(values: Floats) -> float:
    return float(np.sqrt(_mean(values**2)))
