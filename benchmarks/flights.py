"""Trees found in flights, beside a plain local-maximum detector and beside chance.

    python benchmarks/flights.py [CLOUD:RADIUS...] [--preset NAME]

Beside each CLOUD lies a folder with the suffix .truth, which holds trees.csv and area.txt: the corners of the judged
outline, or two of a rectangle. Trees pair within RADIUS metres. Without a cloud, a simulated flight is used.
A wide radius flatters, so each F score is followed, in brackets, by that of the same detections shifted at random.
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from scipy import ndimage

from tree_perception import Cloud, Settings, detect_trees, load_settings, read_survey
from tree_perception.core.arrays import Floats
from tree_perception.core.records import tree_values
from tree_perception.sim.score import match
from tree_perception.sim.survey import SimulatedSurvey
from tree_perception.sim.truth import Truth, read_truth
from tree_perception.survey.points import Returns, above_ground

CELL_M, LOWEST_M = 0.5, 5.0
USUAL_WINDOW_M, WINDOWS_M = 3.0, (2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 8.0, 10.0)  # diameters
SMOOTHINGS_M = (0.0, 0.3, 0.6)
SHIFTS, SHIFT_RADII = 50, (2, 4)


@dataclass(frozen=True)
class Case:
    """A flight, and what is known to stand in it."""

    name: str
    cloud: Cloud
    truth: Truth
    radius_m: float

    def scores(self, places: Floats) -> tuple[float, float, float]:
        """The F score of detections (n, 2), the share of wanted trees found, and the share of them that are real."""
        area = self.truth.area
        assert area is not None
        outline = shapely.box(*area.ravel()) if len(area) == 2 else shapely.Polygon(area)
        judged = shapely.contains_xy(outline, places)
        partners = match(tree_values(self.truth.trees, "x", "y"), places, self.radius_m)
        found = sum(self.truth.trees[k].id in self.truth.wanted for k in partners) / len(self.truth.wanted)
        real = judged[list(partners.values())].sum() / max(judged.sum(), 1)
        return 2 * found * real / max(found + real, 1e-9), found, real

    def beside_chance(self, places: Floats) -> str:
        """The F score, and its mean when all detections are moved together by a few matching radii."""
        rng = np.random.default_rng(0)
        turns, lengths = rng.uniform(0, 2 * np.pi, SHIFTS), self.radius_m * rng.uniform(*SHIFT_RADII, SHIFTS)
        shifts = lengths[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
        return f"{self.scores(places)[0]:.2f} ({np.mean([self.scores(places + shift)[0] for shift in shifts]):.2f})"


def local_maxima(returns: Returns, window_m: float, smoothing_m: float) -> Floats:
    """The cells (n, 2) of a canopy height model that are the highest in a round window."""
    cells = np.floor(returns.points[:, :2] / CELL_M).astype(int)
    corner = cells.min(axis=0)
    canopy = np.zeros(np.ptp(cells, axis=0) + 1)
    np.maximum.at(canopy, tuple((cells - corner).T), returns.heights_m)
    if smoothing_m:
        canopy = ndimage.gaussian_filter(ndimage.grey_closing(canopy, 2), smoothing_m / CELL_M)
    reach = window_m / 2 / CELL_M
    steps = np.arange(-int(reach), int(reach) + 1)
    highest = ndimage.maximum_filter(canopy, footprint=np.hypot(steps[:, None], steps) <= reach)
    return (np.argwhere((canopy == highest) & (canopy >= LOWEST_M)) + corner + 0.5) * CELL_M + returns.origin[:2]


def row(case: Case, settings: Settings) -> str:
    """The product, then local maxima as they are commonly run, then with the settings that suit this very case."""
    places = tree_values(detect_trees([case.cloud], settings).trees, "x", "y")
    returns = above_ground(case.cloud, settings)[0]
    tried = (local_maxima(returns, window_m, smoothing_m) for window_m in WINDOWS_M for smoothing_m in SMOOTHINGS_M)
    best = max(tried, key=lambda maxima: case.scores(maxima)[0])
    _, found, real = case.scores(places)
    scores = " | ".join(map(case.beside_chance, (places, local_maxima(returns, USUAL_WINDOW_M, 0.0), best)))
    return f"| {case.name} | {case.radius_m:g} m | {found:.0%} | {real:.0%} | {scores} |"


def cases(given: list[str]) -> Iterator[Case]:
    """Those that the command line names, or else a simulated one."""
    for name, _, radius_m in (text.rpartition(":") for text in given):
        path = Path(name)
        yield Case(path.stem, read_survey([path])[0], read_truth(path.with_suffix(".truth")), float(radius_m))
    if not given:
        survey = SimulatedSurvey(half_m=30, seed=2)
        yield Case("simulated, 15 points/m²", survey.flight(15), survey.truth(least_returns=0), 1.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clouds", nargs="*", metavar="CLOUD:RADIUS")
    parser.add_argument("--preset")
    args = parser.parse_args()
    print("| cloud | radius | found | real | F | local maxima | at their best |\n|---|---|---|---|---|---|---|")
    for case in cases(args.clouds):
        print(row(case, load_settings(args.preset)), flush=True)


if __name__ == "__main__":
    main()
