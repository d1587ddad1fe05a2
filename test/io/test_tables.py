import csv

import pytest

from tree_perception.io.tables import write_rows


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("=1+1", "'=1+1"),
        ("+1", "'+1"),
        ("-A1", "'-A1"),
        ("@SUM(A1)", "'@SUM(A1)"),
        (" =1", "' =1"),
        ("\t=1", "\t'=1"),
        ("pine;=1", "pine;'=1"),
        ("Douglas-fir, 10+", "Douglas-fir, 10+"),
    ],
)
def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers(tmp_path, text, written):
    write_rows(tmp_path / "a.csv", [text, "x"], [{text: text, "x": -1.5}])
    with (tmp_path / "a.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [[written, "x"], [written, "-1.5"]]
