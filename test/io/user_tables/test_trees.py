import json

import numpy as np
import openpyxl
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tree_perception.cli.main import main
from tree_perception.core.dates import midyear_s
from tree_perception.core.errors import InputError
from tree_perception.core.records import tree_values
from tree_perception.io.crs import Frame
from tree_perception.io.user_tables.table import read_table
from tree_perception.io.user_tables.trees import DATE, PLACE, read_path, read_tree_list, year_s

TREES = np.array([[504001.25, 7071002.5, 0.215], [504003.125, 7071004.75, 0.3], [504007.5, 7071001.375, 0.125]])
US_FOOT = 1200 / 3937


def rows(template):
    cells = [{"n": n, "x": x, "y": y, "m": d, "cm": 100 * d, "mm": 1000 * d} for n, (x, y, d) in enumerate(TREES, 1)]
    return "".join(template.format(**row, inch=row["m"] / 0.0254, girth=np.pi * row["cm"]) + "\n" for row in cells)


def read(folder, text, encoding="utf-8", frame=None):
    (folder / "list.csv").write_bytes(text.encode(encoding))
    return read_tree_list(folder / "list.csv", frame=frame)


def assert_trees(listed, trees=TREES):
    np.testing.assert_allclose(tree_values(listed.trees, "x", "y", "dbh_m"), trees, rtol=0, atol=1e-4)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    separator=st.sampled_from([" ", "\t", ",", ", ", ";", "|"]),
    comma=st.booleans(),
    quoted=st.booleans(),
    title=st.sampled_from([[], ["Försöksyta 12, mätt 2024", ""], ["sep=;"], ["# exported"]]),
    header=st.sampled_from(["id x y dbh_cm species", "Nr Easting[m] Northing[m] DBH(cm) Art", "Puu X Y Lpm_cm Laji"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from([[], ["", ""], ["Total 3"]]),
)
def test_however_a_list_is_saved_it_gives_the_same_trees(
    tmp_path_factory, separator, comma, quoted, title, header, newline, encoding, ending
):
    body = rows("{n} {x} {y} {cm} mänty").replace(".", "," if comma and (quoted or "," not in separator) else ".")
    table = [line.split() for line in (header, *body.splitlines(), *ending)]
    lines = [separator.join(f'"{cell}"' if quoted else cell for cell in row) for row in table]
    listed = read(tmp_path_factory.getbasetemp(), newline.join(title + lines), encoding)
    assert_trees(listed)
    assert ([tree.id for tree in listed.trees], listed.warnings) == ([1, 2, 3], [])


@pytest.mark.parametrize(
    "text",
    [
        "Y,DBH in mm,X\n" + rows("{y},{mm:.0f},{x}"),
        "tag,x,y,DBH (in)\n" + rows("A{n},{x},{y},{inch}"),
        "x;y;d1.3\nm;m;cm\n" + rows("{x};{y};{cm};;") + ";;;\n",
        "x,y,dbh\n" + rows("{x},{y},{cm} cm"),
        "x,y,Girth (cm)\n" + rows("{x},{y},{girth}"),
        "Place,,Size\nX coord,Y coord,DBH m\n" + rows("{x},{y},{m}"),
        '"x" "y" "dbh_m"\n' + rows('"{n}" {x} {y} {m}'),
        "# x y dbh_m\n" + rows("{x} {y} {m}"),
        "#,x,y,dbh_m,note\n" + rows('{n},{x},{y},{m},"forked,\nleaning"'),
        "note,x,y,dbh_m\n" + rows('"big,{x},{y},{m}')[:-1].replace('"', "", 2),
        "x;y;dbh_m\n" + rows("{x:,};{y:,};{m}").translate(str.maketrans(",.", ".,")),
        "x;y;dbh_m\n" + rows("{x:,};{y:,};{m}").translate(str.maketrans(",.", "\u00a0,")),
        "x,y,dbh_m\n" + rows('"{x:,}","{y:,}",{m:e}'),
    ],
)
def test_headings_units_and_numbers_in_other_styles(tmp_path, text):
    assert_trees(listed := read(tmp_path, text))
    assert listed.warnings == [] and len({tree.id for tree in listed.trees}) == 3


@pytest.mark.parametrize("unit", ["m", "cm", "mm"])
def test_a_diameter_without_a_unit_is_told_by_its_size_with_a_warning(tmp_path, unit):
    assert_trees(listed := read(tmp_path, "x,y,DBH\n" + rows("{x},{y},{" + unit + "}")))
    assert f"taken as {unit}." in listed.warnings[0]


def test_what_is_unknown_stays_empty_and_is_named(tmp_path):
    listed = read(tmp_path, "x,y,dbh_cm\n1,2,n/a\n,3,20\n4,5,about 20\n6,7,0\n8,9,-9999\n")
    assert [(tree.x, tree.dbh_m) for tree in listed.trees] == [(1, None), (4, None), (6, None), (8, None)]
    assert "line 3" in listed.warnings[0] and "line 4 has 'about 20'" in listed.warnings[1]
    assert "None of thickness was read as DBH" in read(tmp_path, "x,y,thickness\n1,2,3\n").warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "it is empty"),
        ("a;b;c\n1;2;3\n", "names the columns x, y, but its first rows have 'a, b, c'"),
        ("x,y\n1,5,2,5\n", "decimal commas"),
        ("x;y;dbh_cm\n12.345;3.125;21,5\n", "line 2 has '12.345' under x, which may be 12.345 or 12345"),
        ("species x y\nScots pine 1 2\n", "line 2"),
        ("x,y\nabout 3,4\n", "line 2 has 'about 3'"),
        ("x,y,dbh_m\n1,2,25\n", "25 m thick"),
        ("x (ft),y\n1,2\n", "differ in unit"),
        ("lat,lon\n63.7,27.1\n", "no coordinate system"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_a_workbook_is_read_from_the_sheet_that_has_the_list(tmp_path):
    (book := openpyxl.Workbook()).active.append(["Plot 12"])
    sheet = book.create_sheet()
    for row in [["Trees"], ["Tree no.", "X", "Y", "DBH (m)"], *([n, *tree] for n, tree in enumerate(TREES.tolist()))]:
        sheet.append(row)
    book.save(tmp_path / "list.xlsx")
    assert_trees(read_tree_list(tmp_path / "list.xlsx"))


def test_longitude_and_latitude_are_projected_to_the_results_system(tmp_path):
    degrees = pyproj.Transformer.from_crs(3067, 4326, always_xy=True).transform(*TREES[:, :2].T)
    text = "".join(f"{lat:.10f},{lon:.10f},{dbh}\n" for lon, lat, dbh in zip(*degrees, TREES[:, 2], strict=True))
    assert_trees(read(tmp_path, "Lat,Lon,dbh_m\n" + text, frame=Frame(crs_wkt=pyproj.CRS(3067).to_wkt())))


def test_damaged_lists_are_read_or_refused(tmp_path, fuzz):
    (tmp_path / "list.csv").write_text('id;x;y;dbh_cm;height\n1;1,5;"2";30 cm;20\n2;3;4,25;;18\n')
    fuzz(tmp_path / "list.csv", read_tree_list)
    (tmp_path / "path.tum").write_text("# t x y z qx qy qz qw\n1 0 0 0 0 0 0 1\n2 1 0 0 0 0 0 1\n")
    fuzz(tmp_path / "path.tum", read_path)


def evaluate(capsys, truth, result):
    assert main(["evaluate", str(truth), str(result)]) == 0
    printed = capsys.readouterr()
    return json.loads(printed.out), printed.err


def test_a_list_shares_the_feet_of_a_result_and_errors_are_in_metres(tmp_path, capsys):
    (tmp_path / "trees.csv").write_text("id,x,y,dbh_m\n" + rows("{n},{x},{y},{m}"))
    (tmp_path / "summary.json").write_text(json.dumps({"metres_per_unit": [US_FOOT] * 2}))
    (tmp_path / "field.txt").write_text("x y dbh\n" + "".join(f"{x + 0.5} {y} {d / 0.0254}\n" for x, y, d in TREES))
    figures, _ = evaluate(capsys, tmp_path / "field.txt", tmp_path)
    assert (figures["completeness"], figures["position_rmse_m"], figures["dbh_rmse_m"]) == (1, 0.1524, 0)


def test_a_list_whose_x_is_north_is_called_swapped(tmp_path, capsys):
    (tmp_path / "trees.csv").write_text("id,x,y\n" + rows("{n},{x},{y}"))
    (tmp_path / "field.csv").write_text("x,y\n" + rows("{y},{x}"))
    assert "swapped" in evaluate(capsys, tmp_path / "field.csv", tmp_path)[1]


def test_a_true_path_without_attitude_gives_the_position_error(tmp_path, capsys):
    time, zero = np.arange(20.0), np.zeros(20)
    sway = 0.1 * np.tile([1, -1, -1, 1], 5)
    np.savetxt(tmp_path / "trajectory.tum", np.c_[time, time, sway, zero, zero, zero, zero, zero + 1])
    np.savetxt(tmp_path / "gnss.tum", np.c_[time, zero + 500, time + 7000, zero])
    assert evaluate(capsys, tmp_path / "gnss.tum", tmp_path)[0] == {"ate_m": 0.1}


def test_what_a_spreadsheet_makes_of_ids_errors_and_brackets(tmp_path):
    (tmp_path / "field.csv").write_text("plot,id,x,y,dbh_cm\n#REF!,7.0,(1.5),2,20\nA,9.0,3,4,(25)\n")
    listed = read_tree_list(tmp_path / "field.csv")
    assert [(tree.id, tree.x, tree.dbh_m) for tree in listed.trees] == [(7, -1.5, 0.2), (9, 3, None)]
    assert "line 3" in listed.warnings[0]


@pytest.mark.parametrize(
    ("kind", "found", "wanted"),
    [("survey", [0, 1], 2), ("survey", [0, 1, 2], 3), ("change", [2], 1), (None, [0, 1], 2), (None, [2], 1)],
    ids=["after the cut", "before the cut", "a change", "a survey without a summary", "a change without one"],
)
def test_the_result_decides_what_is_scored_when_a_list_has_a_cut_tree(tmp_path, capsys, kind, found, wanted):
    states = ["standing", "standing", "cut"]
    (tmp_path / "field.csv").write_text(
        "x,y,status\n" + "".join(f"{x},{y},{states[k]}\n" for k, (x, y, _) in enumerate(TREES))
    )
    state = "felled" if found == [2] else "standing"
    (tmp_path / "trees.csv").write_text("x,y,state\n" + "".join(f"{x},{y},{state}\n" for x, y, _ in TREES[found]))
    if kind:
        (tmp_path / "summary.json").write_text(json.dumps({"kind": kind}))
    figures, _ = evaluate(capsys, tmp_path / "field.csv", tmp_path)
    assert (figures["wanted"], figures["completeness"], figures["correctness"]) == (wanted, 1, 1)


@pytest.mark.parametrize(
    "date", ["2021", "2021.0", "14.6.2021", "6/14/2021", "2021-06-14", "20210614", "44361", "14.6.21"]
)
def test_the_year_of_a_date_is_read_or_missed_aloud(tmp_path, date):
    (path := tmp_path / "trees.csv").write_text(f"x,y,date\n1,2,{date}\n")
    found_s = year_s(read_table(path, (*PLACE, DATE)), warnings := [])
    assert (found_s, len(warnings)) == ((None, 1) if date == "14.6.21" else (midyear_s(2021), 0))
