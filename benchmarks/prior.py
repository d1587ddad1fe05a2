"""A drive in a flight of 100 ha: how soon it is found, the error along 2 km, and false placements in wrong stands.

    python benchmarks/prior.py [--pulses 5 20] [--starts 10] [--length 2000] [--wrong 50]

One hectare is flown ray by ray and its tops are detected. Each tree of the 100 ha then fares as a tree of like DBH did
there: it is missed, or its top is off by as much. The machine's stems are the true ones with noise, not from scans,
and its odometry curves by 0.01 degrees a metre. The pose graph, the tree map and the prior are the product's own.
"""

import argparse
import os
import resource
import time
from collections.abc import Iterator
from dataclasses import dataclass

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from numpy.random import Generator
from scipy.spatial import cKDTree

from tree_perception import Settings, detect_trees
from tree_perception.core.arrays import Complexes, Floats
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.core.motion import Motion
from tree_perception.core.records import BREAST_HEIGHT_M, tree_values
from tree_perception.mapping.keyframe import Keyframe, ScanPose
from tree_perception.mapping.piece import Counters
from tree_perception.mapping.prior import search
from tree_perception.mapping.prior.flight import Flight
from tree_perception.mapping.prior.tie import Tie
from tree_perception.mapping.stand_map import StandMap
from tree_perception.mapping.tree import landmarks_of
from tree_perception.sim.score import match
from tree_perception.sim.survey import ORIGIN, SimulatedSurvey
from tree_perception.sim.world import Stand
from tree_perception.stems.records import Sighting

STAND, PLANE = Stand(800, (0.22, 0.06), 0.3), TangentPlane(62.0, 25.0)
SIDE_M, FLOWN_HALF_M, ROAD_RADIUS_M = 1000.0, 45.0, 400.0
STEP_M, VIEW_M, CURVING_RAD_PER_M = 2.0, 20.0, np.radians(0.01)
PLACE_NOISE_M, GROUND_NOISE_M, LEAN_NOISE = 0.02, 0.08, np.radians(0.5)
WAVES, WAVE_M, HILL_M = 20, 0.15, 12.0  # of the ground
SEARCHED_M, WRONG_M = 30.0, 2.0


@dataclass(frozen=True)
class Sample:
    """How the trees of the flown hectare fared. Rows of DBH, height, the top's miss in x and y and its height."""

    rows: Floats  # NaN for a tree without a top
    false_heights_m: Floats  # of the tops without a tree


@dataclass(frozen=True)
class Forest:
    """The true trees, and the flight over them."""

    places: Complexes
    z: Floats
    leans: Complexes
    dbh_m: Floats
    heights_m: Floats
    flight: Flight


def flown_sample(pulses_per_m2: float, seed: int) -> Sample:
    """Fly, detect, and pair the tops with the true ones."""
    survey = SimulatedSurvey(STAND, FLOWN_HALF_M, seed)
    found = tree_values(detect_trees([survey.flight(pulses_per_m2)]).trees, "x", "y", "height_m")
    found[:, :2] -= ORIGIN[:2]
    trees = [tree for tree in survey.world.trees if tree.dbh_m >= 0.08]
    tips = np.array([tree.centre(tree.height_m)[:2] for tree in trees])
    rows = np.array([[tree.dbh_m, tree.height_m, np.nan, np.nan, np.nan] for tree in trees])
    partners = match(tips, found[:, :2], 1.5)
    for tree, top in partners.items():
        rows[tree, 2:] = *(found[top, :2] - tips[tree]), found[top, 2]
    false = np.delete(found, list(partners.values()), axis=0)
    return Sample(rows[abs(tips).max(axis=1) < FLOWN_HALF_M], false[abs(false[:, :2]).max(axis=1) < FLOWN_HALF_M, 2])


def grown(sample: Sample, rng: Generator) -> Forest:
    """A square about the origin, on gentle hills."""
    samples = (SIDE_M / 2 / FLOWN_HALF_M) ** 2
    waves, phases = rng.normal(0, 1 / HILL_M, (2, WAVES)), rng.uniform(0, 2 * np.pi, WAVES)

    def scattered(count: int) -> Complexes:
        return rng.uniform(-SIDE_M / 2, SIDE_M / 2, (round(count * samples), 2)) @ np.array([1, 1j])

    def ground_m(places: Complexes) -> Floats:
        return WAVE_M * np.sin(np.c_[places.real, places.imag] @ waves + phases).sum(axis=1)

    places, false = scattered(len(sample.rows)), scattered(len(sample.false_heights_m))
    places = np.delete(places, cKDTree(np.c_[places.real, places.imag]).query_pairs(0.7, output_type="ndarray")[:, 1])
    dbh_m, heights_m, miss_x, miss_y, top_heights_m = rng.choice(sample.rows, len(places)).T
    leans, seen = rng.normal(0, np.radians(STAND.lean_deg), (len(places), 2)) @ np.array([1, 1j]), np.isfinite(miss_x)
    tops = np.append((places + leans * heights_m + miss_x + 1j * miss_y)[seen], false)
    top_heights_m = np.append(top_heights_m[seen], rng.choice(sample.false_heights_m, len(false)))
    terrain_m = ground_m(tops) + rng.normal(0, GROUND_NOISE_M, len(tops))
    flight = Flight(tops, terrain_m, top_heights_m, np.full(len(tops), np.nan), PLANE)
    return Forest(places, ground_m(places) + BREAST_HEIGHT_M, leans, dbh_m, heights_m, flight)


def driven(forest: Forest, flight: Flight, length_m: float, rng: Generator) -> Iterator[tuple[float, Tie]]:
    """Go round a circle, and give the distance and the tie after each step. A sighting's key is its tree's row."""
    settings, start_rad = Settings(), rng.uniform(0, 2 * np.pi)
    stand = StandMap(settings, Counters(), 1, np.zeros(3))
    tie, stand.earth.expects_flight = Tie(flight, stand, settings.map), True
    here, before, turn = 0j, ROAD_RADIUS_M * np.exp(1j * start_rad), np.exp(1j * rng.uniform(0, 2 * np.pi))
    seen: dict[int, Sighting] = {}
    for driven_m in np.arange(0, length_m + 1, STEP_M).tolist():
        truly = ROAD_RADIUS_M * np.exp(1j * (start_rad + driven_m / ROAD_RADIUS_M))
        here, before, turn = here + turn * (truly - before), truly, turn * np.exp(1j * CURVING_RAD_PER_M * STEP_M)
        distances_m = abs(forest.places - truly)
        near = np.flatnonzero(distances_m < VIEW_M).tolist()
        for k in near:
            if k not in seen or distances_m[k] < VIEW_M / 2:
                noise = rng.normal(0, [PLACE_NOISE_M, PLACE_NOISE_M, GROUND_NOISE_M, LEAN_NOISE, LEAN_NOISE])
                at, lean = here + turn * (forest.places[k] - truly), turn * forest.leans[k]
                values = noise + np.array([at.real, at.imag, forest.z[k], lean.real, lean.imag])
                seen[k] = Sighting(k, values[:3], values[3:], forest.dbh_m[k] / 2, PLACE_NOISE_M, 0.01)
        pose = ScanPose(1, driven_m, 0.0, Motion(np.eye(3), np.array([here.real, here.imag, 0.0])), None)
        stand.place(Keyframe(1, (pose,), pose, driven_m, False, landmarks_of([seen[k] for k in near])))
        stand.add_sightings([seen[k] for k in near])
        tie.update()
        yield driven_m, tie


def errors(forest: Forest, tie: Tie) -> Floats:
    """For each mapped tree: how far off it is on the Earth, the sigma given for that, and the error of its height."""
    trees = tie.stand.earth.located(tie.stand.trees.rows())
    rows = [tie.stand.trees.by_id[tree.id].stem.key for tree in trees]
    latitude, longitude, sigma_m, height_m = tree_values(trees, "latitude", "longitude", "earth_sigma_m", "height_m").T
    east, north, _ = PLANE.to_metres(np.c_[latitude, longitude, 0 * latitude]).T
    return np.c_[abs(east + 1j * north - forest.places[rows]), sigma_m, height_m - forest.heights_m[rows]]


def first_placing(forest: Forest, flight: Flight, rng: Generator) -> tuple[float, float, float]:
    """The distance driven, the CPU time and the error when it is first placed. NaN for the first and last if never."""
    began_s = time.process_time()
    for driven_m, tie in driven(forest, flight, SEARCHED_M, rng):
        if tie.stand.earth.anchor:
            return driven_m, time.process_time() - began_s, float(errors(forest, tie)[:, 0].mean())
    return np.nan, time.process_time() - began_s, np.nan


def measure(pulses_per_m2: float, args: argparse.Namespace) -> None:
    """Print the figures of one density."""
    rng, sample = np.random.default_rng(args.seed), flown_sample(pulses_per_m2, args.seed)
    forest = grown(sample, rng)
    print(f"{pulses_per_m2:g} pulses/m²: {len(forest.flight):,} tops over {len(forest.places):,} trees", flush=True)
    if args.starts:
        way_m, cpu_s, off_m = np.array([first_placing(forest, forest.flight, rng) for _ in range(args.starts)]).T
        print(
            f"  placed {np.sum(off_m < WRONG_M)} of {args.starts} starts within {SEARCHED_M:g} m, and "
            f"{np.sum(off_m >= WRONG_M)} wrongly; at most {np.nanmax(way_m):g} m and {cpu_s.max():.1f} s of CPU",
            flush=True,
        )
    if args.length:
        began_s = time.process_time()
        *_, (_, tie) = driven(forest, forest.flight, args.length, rng)
        tie.update(final=True)
        tie.stand.settle()
        off_m, sigma_m, height_m = errors(forest, tie).T
        print(
            f"  along {args.length:g} m: error {np.sqrt(np.mean(off_m**2)):.2f} m, at most {off_m.max():.2f} m, sigma "
            f"{np.median(sigma_m):.2f} m; heights for {np.isfinite(height_m).mean():.0%}, error "
            f"{np.sqrt(np.nanmean(height_m**2)):.2f} m; {time.process_time() - began_s:.0f} s of CPU",
            flush=True,
        )
    if args.wrong:
        ways_m = [first_placing(grown(sample, rng), forest.flight, rng)[0] for _ in range(args.wrong)]
        print(f"  placed {np.isfinite(ways_m).sum()} of {args.wrong} drives in other stands", flush=True)


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pulses", type=float, nargs="+", default=[5, 20], help="for each square metre")
    parser.add_argument("--starts", type=int, default=10)
    parser.add_argument("--wrong", type=int, default=50, help="drives, each in another stand, at each density")
    parser.add_argument("--length", type=float, default=2000, help="in metres")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    search.warm_up()
    for pulses_per_m2 in args.pulses:
        measure(pulses_per_m2, args)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MB")


if __name__ == "__main__":
    main()
