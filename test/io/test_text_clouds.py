import numpy as np
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tree_perception.core.errors import InputError
from tree_perception.io.surveys import read_survey

XYZ = np.array([[504000.125, 7071000.5, 120.0], [504003.25, 7071001.75, -1.5], [504001.0, 7071002.25, 1130.875]])


def read(folder, text, encoding="utf-8"):
    (folder / "plot.txt").write_bytes(text.encode(encoding))
    return read_survey([folder / "plot.txt"])[0]


def rows(template, repeats=1):
    return "".join(template.format(x=x, y=y, z=z, n=n + 1) + "\n" for n, (x, y, z) in enumerate([*XYZ] * repeats))


def assert_points(cloud, xyz=XYZ):
    np.testing.assert_allclose(cloud.points + cloud.origin, xyz, rtol=0, atol=1e-4)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    separator=st.sampled_from([" ", "   ", "\t", ",", ", ", ";", "; ", "|"]),
    comma=st.booleans(),
    quoted=st.booleans(),
    title=st.sampled_from([[], ["Försöksyta 12, mätt 2024"], ["# scanner 3", ""], ["3"]]),
    header=st.sampled_from([None, ["x", "y", "z"], ["//X", "Y", "Z"], ["Easting [m]", "Northing [m]", "Height [m]"]]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from([[], [""], ["", "", ""]]),
)
@pytest.mark.slow
def test_however_a_table_is_saved_it_gives_the_same_points(
    tmp_path_factory, separator, comma, quoted, title, header, newline, encoding, ending
):
    comma = comma and (quoted or "," not in separator)
    cells = [[f"{value:.10g}".replace(".", "," if comma else ".") for value in row] for row in XYZ]
    lines = [separator.join(f'"{cell}"' if quoted else cell for cell in row) for row in cells]
    lines = [*title, *([separator.join(header)] if header else []), *lines, *ending]
    cloud = read(tmp_path_factory.getbasetemp(), newline.join(lines), encoding)
    assert_points(cloud)
    assert cloud.warnings == ()


@pytest.mark.parametrize(
    "text",
    [
        "id,Z,species,Y,X\n" + rows("{n},{z},pine,{y},{x}"),
        "P N E H\n" + rows("{n} {y} {x} {z}"),
        "x;y;z\nm;m;m\n" + rows("{x};{y};{z};;") + ";;;;\n",
        rows("P{n} {x} {y} {z}"),
        rows("{x},{y},{z}").replace("-1.5", "(1.5)"),
        rows("{x};{y};{z}").replace("-1.5", "1.5-"),
        "time,id,pos_z,pos_x,pos_y\n" + rows("1750000000.{n},{n},{z},{x},{y}"),
        rows("{x:.9e} {y:.9e} {z:+}"),
        rows("{x:,}\t{y:,}\t{z:,}"),
        rows("{x:,};{y:,};{z:,}").translate(str.maketrans(",.", ".,")),
        rows("{x:,};{y:,};{z:,}").translate(str.maketrans(",.-", "\u00a0,\u2212")),
    ],
)
def test_columns_and_numbers_in_other_styles(tmp_path, text):
    assert_points(read(tmp_path, text))


def test_intensity_classes_and_feet_are_taken_from_the_header(tmp_path):
    cloud = read(tmp_path, "x_ft y_ft z_ft Classification Intensity\n" + rows("{x} {y} {z} 2 {n}"))
    assert_points(cloud, XYZ * 0.3048)
    assert (list(cloud.intensity), list(cloud.classification)) == ([1, 2, 3], [2, 2, 2])


@pytest.mark.parametrize(
    ("above", "metres_per_unit"),
    [
        ("x,y,z (ft)", [1, 1, 0.3048]),
        ("x,y,z_cm", [1, 1, 0.01]),
        ("x (ft),y (ft),z", [0.3048, 0.3048, 1]),
        ("x,y,z\n,,ft", [1, 1, 0.3048]),
        ("# Units: feet\nx,y,z (m)", [0.3048, 0.3048, 1]),
        ("# Units: feet\nx,y,z", [0.3048] * 3),
    ],
)
def test_a_unit_in_a_heading_is_that_columns_alone(tmp_path, above, metres_per_unit):
    assert_points(read(tmp_path, above + "\n" + rows("{x},{y},{z}")), XYZ * metres_per_unit)


def test_a_column_without_a_unit_has_that_of_the_coordinate_system(tmp_path):
    (tmp_path / "plot.prj").write_text(pyproj.CRS(2222).to_wkt())  # in feet
    assert_points(read(tmp_path, "x,y,z (m)\n" + rows("{x},{y},{z}")), XYZ * [0.3048, 0.3048, 1])
    assert_points(read(tmp_path, "x (ft),y (ft),z\n" + rows("{x},{y},{z}")), XYZ * 0.3048)


def test_pts_with_a_count_before_each_scan(tmp_path):
    cloud = read(tmp_path, ("3\n" + rows("{x} {y} {z} -{n} 255 0 0")) * 2)
    assert_points(cloud, np.tile(XYZ, (2, 1)))
    assert list(cloud.intensity) == [-1, -2, -3] * 2 and cloud.warnings == ()


def test_a_few_unreadable_lines_are_left_out_and_the_first_is_named(tmp_path):
    cloud = read(tmp_path, rows("{x} {y} {z}", 200) + "504000.1 7071000.5 1,5\n" + "504000.1 7071")
    assert len(cloud.points) == 600 and "2 lines" in cloud.warnings[0] and "line 601" in cloud.warnings[0]


def test_a_spreadsheets_error_is_not_taken_for_a_comment(tmp_path):
    assert "line 5" in read(tmp_path, "x,y,z\n" + rows("{x},{y},{z}") + "#DIV/0!,1.5,2.5\n").warnings[0]


def test_a_flawed_first_row_is_not_taken_for_a_title(tmp_path):
    assert "line 2" in read(tmp_path, "x,y,z\nn/a,1.5,2.5\n" + rows("{x},{y},{z}")).warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lon,lat,h\n27.1,63.8,120\n", "degrees"),
        ("27.10001 63.80001 120\n27.10032 63.80020 141\n", "degrees"),
        (rows("{n} {x} {y} {z}"), "add a header"),
        ("1,5;2.5;3\n" * 3, "mixes decimal marks"),
        ("504000,125,7071000,5,120,0\n504003,25,7071001,75,121,5\n", "add a header"),
        ("x,y,z\n504000,125,7071000,5,120,0\n504003,25,7071001,75,121,5\n", "decimal commas"),
        ("gps_time,aika,ost_koord,z1\n1.5,2.5,3.5,4.5\n", "headings .gps_time, aika"),
        ("x (ft),y,z\n1.5,2.5,3.5\n", "differ in unit"),
        ("1 2\n3 4\n", "three numbers"),
        ("nan nan nan\n", "no valid points"),
        (rows("{x} {y} {z}") + "no points here\n" * 9, "line 4"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize("text", ["x;y;z;intensity\n1,5;2,5;3,5;4\n5;6;7,5;8\n", '"1.5",2,3\n4,5,6\n', "1.5 2 3\n"])
def test_damaged_text_is_read_or_refused(tmp_path, fuzz, text):
    (tmp_path / "plot.csv").write_text(text)
    fuzz(tmp_path / "plot.csv", lambda path: read_survey([path]))
