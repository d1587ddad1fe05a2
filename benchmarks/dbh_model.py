"""How well a DBH is modelled from a field list, judged on trees that the curve was not fitted to.

    python benchmarks/dbh_model.py flight.laz field_list.csv

The list needs places, diameters and heights. The curve is fitted to its western half and judged on the tops of the
eastern, and the other way round. A top is the listed tree within 2 m that is nearest in height, to a fifth.
"""

import argparse
from pathlib import Path

import numpy as np

from tree_perception.core.records import Tree, tree_values
from tree_perception.io.crs import Frame
from tree_perception.io.surveys import read_survey
from tree_perception.io.user_tables.field_list import FieldList, read_field_list
from tree_perception.survey.dbh_model import fit_curve
from tree_perception.survey.detect import detect_trees

REACH_M, HEIGHT_SHARE = 2.0, 0.2


def listed_rows(trees: list[Tree], listed: FieldList) -> dict[int, float]:
    """The height of the top of each listed tree that has one, by its row."""
    heights_m = {}
    for x, y, height_m in tree_values(trees, "x", "y", "height_m"):
        misses = np.nan_to_num(abs(listed.height_m / height_m - 1), nan=np.inf)
        misses[np.hypot(*(listed.places - (x, y)).T) > REACH_M] = np.inf
        if misses.min() <= HEIGHT_SHARE:
            heights_m[int(misses.argmin())] = height_m
    return heights_m


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cloud", type=Path)
    parser.add_argument("field_list", type=Path)
    args = parser.parse_args()
    result = detect_trees(read_survey([args.cloud]))
    listed = read_field_list(args.field_list, Frame(result.metres_per_unit, result.crs_wkt))
    tops, western = listed_rows(result.trees, listed), listed.places[:, 0] < np.median(listed.places[:, 0])
    print("fitted by | trees judged | error, cm | bias, cm | within two sigma")
    sources = {
        "heights": (listed.height_m, listed.places * np.nan),
        "places": (listed.height_m * np.nan, listed.places),
    }
    for name, (heights_m, places) in sources.items():
        judged = []
        for half in (western, ~western):
            curve = fit_curve(FieldList(listed.dbh_m[half], heights_m[half], places[half], []), result.trees)
            judged += [(*curve.at(top_m), listed.dbh_m[row]) for row, top_m in tops.items() if curve and not half[row]]
        if not judged:
            print(f"{name} | no curve")
            continue
        modelled_cm, sigmas_cm, true_cm = 100 * np.transpose(judged)
        errors = modelled_cm - true_cm
        figures = (
            f"{np.sqrt(np.mean(errors**2)):.1f} | {errors.mean():+.1f} | {np.mean(abs(errors) < 2 * sigmas_cm):.0%}"
        )
        print(f"{name} | {len(judged)} | {figures}")


if __name__ == "__main__":
    main()
