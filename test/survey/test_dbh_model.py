import json
from dataclasses import replace

import numpy as np
import pyproj
import pytest

from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud, Result, Tree, tree_values
from tree_perception.report.folder import write_result
from tree_perception.settings.inventory import InventorySettings
from tree_perception.survey.inventory import Inventory

ORIGIN = np.array([504_000.0, 7_071_000.0, 0.0])
CLOUD = Cloud(np.zeros((1, 3), np.float32), ORIGIN, crs_wkt=pyproj.CRS(3067).to_wkt())
DEGREES = pyproj.Transformer.from_crs(3067, 4326, always_xy=True).transform
RNG = np.random.default_rng(1)
PLACES = ORIGIN[:2] + 5 * np.indices((20, 20)).reshape(2, -1).T + RNG.uniform(-0.5, 0.5, (400, 2))
HEIGHTS_M = RNG.uniform(10, 28, 400)
DBH_M = 0.009 * (HEIGHTS_M - 1.3) ** 1.15 * RNG.lognormal(0, 0.12, 400)
TOPS = [
    Tree(k, x, y, 1.3, height_m=HEIGHTS_M[k], found_by="top")
    for k, (x, y) in enumerate((PLACES + RNG.normal(0, 0.4, (400, 2))).tolist())
]
SAMPLE = range(80)


def modelled(source, trees=TOPS):
    inventory = Inventory.read(InventorySettings(dbh_from=str(source)), CLOUD)
    return inventory.applied(Result("survey", trees, 10_000.0), np.zeros(0))


def table(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


def heights_list(folder):
    broken_tops = [(45, 4), (38, 5)]
    return table(folder / "a.csv", "DBH (cm),h (m)", [(100 * DBH_M[k], HEIGHTS_M[k]) for k in SAMPLE] + broken_tops)


def stem_map(folder):
    """Without heights, and with a suppressed tree right under each top."""
    rows = [(*PLACES[k], 1000 * DBH_M[k]) for k in SAMPLE] + [(TOPS[k].x, TOPS[k].y, 60) for k in SAMPLE]
    return table(folder / "a.csv", "x,y,dbh_mm", rows)


def gis_points(folder):
    points = [({"type": "Point", "coordinates": DEGREES(*PLACES[k])}, {"dbh_cm": 100 * DBH_M[k]}) for k in SAMPLE]
    features = [{"type": "Feature", "geometry": shape, "properties": fields} for shape, fields in points]
    (folder / "a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return folder / "a.geojson"


def drive(folder):
    """In a frame of its own, placed by GNSS, and with no heights."""
    degrees = [DEGREES(*PLACES[k]) for k in SAMPLE]
    trees = [Tree(k, k, 0, 1.3, DBH_M[k], longitude=degrees[k][0], latitude=degrees[k][1]) for k in SAMPLE]
    write_result(Result("drive", trees), folder / "drive")
    return folder / "drive"


@pytest.mark.parametrize("source", [heights_list, stem_map, gis_points, drive])
def test_the_other_trees_get_an_unbiased_dbh_with_an_honest_sigma(tmp_path, source):
    result = modelled(source(tmp_path))
    dbh_m, sigma_m, volume_m3 = tree_values(result.trees[80:], "dbh_m", "dbh_sigma_m", "volume_m3").T
    errors_m = dbh_m - DBH_M[80:]
    assert abs(errors_m.mean()) < 0.01 and errors_m.std() < 0.036
    assert 0.9 < np.mean(abs(errors_m) < 2 * sigma_m) < 0.995
    form_factors = volume_m3 / (np.pi / 4 * dbh_m**2 * HEIGHTS_M[80:])
    assert form_factors.min() > 0.4 and form_factors.max() < 0.6
    assert all(tree.dbh_modelled for tree in result.trees) and result.warnings == []
    total = result.stand_table[-1]
    assert total.basal_area_m2_per_ha == pytest.approx(np.pi / 4 * np.sum(DBH_M**2), rel=0.07)
    assert (total.stems_measured, result.summary["dbh_model"]["trees_modelled"]) == (0, 400)


def test_a_measured_dbh_stays_and_the_curve_is_not_drawn_far_beyond_its_trees(tmp_path):
    trees = [replace(TOPS[0], dbh_m=0.5), replace(TOPS[1], height_m=45.0), replace(TOPS[2], height_m=None)]
    result = modelled(heights_list(tmp_path), trees)
    assert result.trees == trees and "1 trees over 36 m get no DBH" in result.warnings[0]


@pytest.mark.parametrize("seed", range(5))
def test_stems_that_lie_under_the_tops_by_chance_give_no_curve(tmp_path, seed):
    rows = [(*PLACES[k], DBH_M[other]) for k, other in enumerate(np.random.default_rng(seed).permutation(400))]
    result = modelled(table(tmp_path / "a.csv", "x,y,dbh_m", rows))
    assert result.trees == TOPS and "No DBH is modelled" in result.warnings[0]


def test_a_list_that_can_give_no_curve_is_refused_before_the_work(tmp_path):
    write_result(modelled(heights_list(tmp_path)), tmp_path / "modelled")
    for source in (table(tmp_path / "b.csv", "dbh_cm", [[20]] * 30), tmp_path / "modelled"):
        with pytest.raises(InputError, match="a curve needs 10 trees"):
            Inventory.read(InventorySettings(dbh_from=str(source)), CLOUD)
