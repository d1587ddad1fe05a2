import math
import sqlite3
import statistics

import numpy as np
import pytest
import shapely

from tree_perception.core.records import Tree
from tree_perception.core.sample_plots import SamplePlot
from tree_perception.harvest.stand_figures import stand_figures
from tree_perception.harvest.stand_table import stand_table

OUTLINE = shapely.box(0, 0, 1, 1)
FIGURES = ("stems_per_ha", "basal_area_m2_per_ha", "volume_m3_per_ha")


def rows_of(trees, plots, class_m=0.05):
    return {(row.plot, row.dbh_class): row for row in stand_table(trees, plots, class_m)}


def tree(number, dbh_m, height_m=20.0, **more):
    return Tree(number, 0, 0, 0, dbh_m, height_m=height_m, **more)


def plot(name, area_m2, ids):
    return SamplePlot(name, area_m2, frozenset(ids), OUTLINE)


@pytest.mark.parametrize("seed", range(5))
def test_the_table_agrees_with_a_query_of_the_same_trees(seed):
    rng = np.random.default_rng(seed)
    listed = [
        (k, int(rng.integers(4)), int(rng.integers(60, 420)) + k / 1e4, rng.uniform(8, 30), rng.uniform(0.1, 2))
        for k in range(120)
    ]
    trees = [tree(k, mm / 1000, height, volume_m3=volume) for k, _, mm, height, volume in listed]
    rows = rows_of(trees, [plot(str(p), 400, [row[0] for row in listed if row[1] == p]) for p in range(4)])

    database = sqlite3.connect(":memory:")
    database.execute("CREATE TABLE trees (id, plot, mm, height, volume)")
    database.executemany("INSERT INTO trees VALUES (?, ?, ?, ?, ?)", listed)
    sums = f"25 * count(*), 25 * sum({math.pi} * mm * mm / 4e6), 25 * sum(volume), avg(mm * mm)"
    by_class = database.execute(f"SELECT plot, CAST(mm / 50 AS INT) * 5 AS cm, {sums} FROM trees GROUP BY plot, cm")
    by_class = [(str(p), f"{cm} to {cm + 5} cm", *figures) for p, cm, *figures in by_class]
    totals = [(str(p), "total", *f) for p, *f in database.execute(f"SELECT plot, {sums} FROM trees GROUP BY plot")]
    for name, dbh_class, *figures, square_mm2 in by_class + totals:
        row = rows[name, dbh_class]
        assert [getattr(row, figure) for figure in FIGURES] == pytest.approx(figures)
        assert row.quadratic_mean_dbh_m == pytest.approx(math.sqrt(square_mm2) / 1000)
    thickest = "SELECT avg(height) FROM (SELECT height FROM trees WHERE plot = ? ORDER BY mm DESC LIMIT 4)"
    heights = [database.execute(thickest, (p,)).fetchone()[0] for p in range(4)]
    assert [rows[str(p), "total"].dominant_height_m for p in range(4)] == pytest.approx(heights)

    for dbh_class in {row[1] for row in by_class + totals}:
        own = [row[2:5] for row in by_class + totals if row[1] == dbh_class]
        own += [(0, 0, 0)] * (4 - len(own))  # a plot without such stems counts too
        for figure, values in zip(FIGURES, zip(*own, strict=True), strict=True):
            row = rows["all plots", dbh_class]
            assert getattr(row, figure) == pytest.approx(statistics.mean(values))
            assert getattr(row, f"{figure}_se") == pytest.approx(statistics.stdev(values) / 2)
    whole = rows["all plots", "total"]
    expected = statistics.mean(heights), statistics.stdev(heights) / 2
    assert (whole.dominant_height_m, whole.dominant_height_m_se) == pytest.approx(expected)


def test_the_standard_errors_of_unequal_plots_are_the_scatter_of_repeated_inventories():
    rng, areas, wholes = np.random.default_rng(0), [100, 200, 200, 400, 400, 800] * 2, []
    for _ in range(150):
        ends = np.cumsum([0, *rng.poisson(np.multiply(areas, 0.03))])
        trees = [tree(k, dbh_m, volume_m3=1.0) for k, dbh_m in enumerate(rng.uniform(0.1, 0.4, ends[-1]))]
        plots = [plot(str(p), area, range(ends[p], ends[p + 1])) for p, area in enumerate(areas)]
        wholes.append(stand_table(trees, plots, 1.0)[-1])
    assert np.mean([row.stems_per_ha for row in wholes]) == pytest.approx(300, rel=0.03)
    for name in ("stems_per_ha", "basal_area_m2_per_ha", "quadratic_mean_dbh_m"):
        stated = np.sqrt(np.mean([getattr(row, f"{name}_se") ** 2 for row in wholes]))
        assert stated == pytest.approx(np.std([getattr(row, name) for row in wholes]), rel=0.2)


def test_a_stem_on_a_class_limit_is_in_the_upper_class_and_an_empty_plot_counts():
    rows = rows_of([tree(1, 0.15), tree(2, 0.1499)], [plot("a", 100, [1, 2]), plot("b", 100, [])])
    assert [rows["a", name].stems for name in ("10 to 15 cm", "15 to 20 cm")] == [1, 1]
    empty, whole = rows["b", "total"], rows["all plots", "total"]
    assert (empty.stems_per_ha, empty.basal_area_m2_per_ha, empty.quadratic_mean_dbh_m) == (0, 0, None)
    assert (whole.stems_per_ha, whole.stems_per_ha_se, whole.quadratic_mean_dbh_m_se) == (100, 100, None)


def test_stems_without_a_dbh_count_as_they_do_in_the_summary():
    trees = [*(tree(k, 0.2 + 0.01 * k, 18 + k / 2) for k in range(12)), tree(12, None)]
    rows = rows_of(trees, [plot("a", 200, range(6)), plot("b", 300, range(6, 13))])
    whole, without = rows["all plots", "total"], rows["b", "no DBH"]
    assert whole.basal_area_m2_per_ha == pytest.approx(stand_figures(trees, 500).after.basal_area_m2_per_ha)
    assert (without.stems, without.stems_measured, whole.stems_measured) == (1, 0, 12)
    assert 0.35 < without.volume_m3_per_ha / without.basal_area_m2_per_ha / 20 < 0.55  # a stem's form factor


def test_tops_alone_give_stems_and_dominant_height_but_no_basal_area():
    trees = [tree(k, None, 10.0 + k) for k in range(10)]
    whole = rows_of(trees, [plot("a", 300, range(10))])["all plots", "total"]
    assert (whole.stems, whole.dominant_height_m) == (10, 18)
    assert {whole.basal_area_m2_per_ha, whole.volume_m3_per_ha, whole.stems_per_ha_se} == {None}


def test_dominant_height_does_not_rest_on_one_chance_height():
    trees = [tree(k, 0.3 - 0.01 * k, 6.0 if k in (0, 8, 9) else None) for k in range(10)]
    assert rows_of(trees, [plot("a", 500, range(10))])["a", "total"].dominant_height_m is None
