"""The named surveys that the published figures come from."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tree_perception.core.records import Cloud
from tree_perception.sim.survey import MIXED, SimulatedSurvey
from tree_perception.sim.truth import Truth, write_truth
from tree_perception.sim.world import ROCK, ROD, STEM, Stand, plant

UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class Plot:
    """Clouds by the stem of their file's name, and their truth."""

    clouds: dict[str, Cloud]
    truth: Truth


def street(seed: int, half_m: float = 105) -> SimulatedSurvey:
    """Two rows of round-crowned trees among lamp posts, signs, parked cars and house fronts."""
    bare = Stand(0, saplings_per_ha=0, bushes_per_ha=0, rocks_per_ha=0, slope_deg=1, relief_m=0.02)
    survey = SimulatedSurvey(bare, half_m, seed, margin_m=(5, 20 - half_m))
    world, rng = survey.world, survey.rng
    for y in (-6.0, 6.0):
        inward = np.array([0, -np.sign(y), 0])
        for x in np.arange(10 - half_m, half_m - 9, 6.0):
            foot, pick = world.foot(np.array([x, y]) + rng.normal(0, 0.7, 2)), rng.random()
            if pick < 0.65:
                plant(world, foot[:2], rng.uniform(0.15, 0.5), "broadleaf", 2, rng)
            elif pick < 0.87:
                lamp = foot + rng.uniform(6, 9) * UP
                world.add(STEM, foot, lamp, 0.1, 0.06)
                world.add(ROD, lamp, lamp + 1.5 * inward + 0.2 * UP, 0.08)
            else:
                world.add(STEM, foot, foot + 3 * UP, 0.04, 0.04)
                world.add(ROCK, foot + 2.8 * UP, foot, 0.3)
            if rng.random() < 0.3:
                car = foot + 2 * inward + np.array([2, 0, 0.7])
                world.add(ROD, car, car + np.array([2.5, 0, 0]), 0.8)
        for x in np.arange(5 - half_m, half_m - 5, 25.0):
            courses = np.c_[np.full(40, x), np.full(40, 2.3 * y), world.ground([x, y])[0] + np.arange(40) * 0.25]
            world.add(ROD, courses, courses + np.array([20, 0, 0]), 0.4)
    return survey


def _street(seed: int) -> Plot:
    survey = street(seed)
    return Plot({"cloud": survey.mobile()}, survey.truth())


def _terrestrial(seed: int, stations: list[tuple[float, float]]) -> Plot:
    survey = SimulatedSurvey(MIXED, 15, seed, margin_m=15)
    return Plot({"cloud": survey.tripod(stations)}, survey.truth())


def _saplings(seed: int) -> Plot:
    survey = SimulatedSurvey(Stand(60, spruce_share=0.1, saplings_per_ha=9000), 6, seed, margin_m=6)
    cloud = survey.tripod([(0, 0), (4, 4), (-4, 4), (0, -5)], reach_m=20)
    return Plot({"cloud": cloud}, survey.truth(smallest_dbh_m=0))


def _airborne(seed: int) -> Plot:
    survey = SimulatedSurvey(Stand(450, (0.3, 0.06), 0.2), 15, seed, margin_m=25)
    return Plot({"cloud": survey.flight(1400, classified=True)}, survey.truth(least_returns=150, smallest_dbh_m=0.2))


def _thinning(seed: int) -> Plot:
    """A tenth of the large trees go between two flights, and one whole group."""
    survey = SimulatedSurvey(Stand(350, (0.32, 0.07), 0.3), 45, seed, margin_m=30)
    before, sites = survey.flight(100), survey.world.sites()
    large = np.array([tree.dbh_m > 0.15 for tree in survey.world.trees])
    group = np.linalg.norm(sites - survey.rng.uniform(-25, 25, 2), axis=1) < 8
    survey.felled = set(np.flatnonzero(large & (group | (survey.rng.random(len(sites)) < 0.1))).tolist())
    return Plot({"before": before, "after": survey.flight(140)}, survey.truth(least_returns=0))


PLOTS: dict[str, Callable[[int], Plot]] = {
    "tls-single": lambda seed: _terrestrial(seed, [(0, 0)]),
    "tls-multi": lambda seed: _terrestrial(seed, [(0, 0), (10, 10), (10, -10), (-10, 10), (-10, -10)]),
    "saplings": _saplings,
    "als": _airborne,
    "street": _street,
    "change": _thinning,
}


def write_plot(plot: Plot, folder: Path) -> None:
    """Write each cloud as LAZ, and the folder `truth`."""
    write_truth(plot.truth, folder / "truth")
    for name, cloud in plot.clouds.items():
        write_las(cloud, folder / f"{name}.laz")


def write_las(cloud: Cloud, path: Path) -> None:
    """Write a cloud as a scanner's software would: LAS 1.4, in millimetres."""
    import laspy

    header = laspy.LasHeader(point_format=6, version="1.4")
    header.offsets, header.scales = cloud.origin, np.full(3, 0.001)
    las = laspy.LasData(header)
    las.x, las.y, las.z = (cloud.points + cloud.origin).T
    if cloud.intensity is not None:
        las.intensity = cloud.intensity
    if cloud.classification is not None:
        las.classification = cloud.classification
    las.write(path)
