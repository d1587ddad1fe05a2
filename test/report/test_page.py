"""`report.html` in a real browser, offline."""

import csv
import os
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import shapely
from playwright.sync_api import sync_playwright

from tree_perception.cli.main import main
from tree_perception.core.records import MAY_STAND, Result, Tree
from tree_perception.core.sample_plots import SamplePlot
from tree_perception.harvest.stand_table import stand_table
from tree_perception.report.folder import write_result
from tree_perception.sim.production import RecordedStem, write_production

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")


@pytest.fixture(scope="module")
def tab():
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium or Chrome on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND"])
        yield browser.new_page(offline=True, viewport={"width": 1300, "height": 950})
        browser.close()


@pytest.fixture
def show(tab, tmp_path):
    """Opens a result's report, alone in its folder. The test fails on any error in the page."""
    errors = []
    listeners = {
        "pageerror": lambda error: errors.append(error),
        "console": lambda line: line.type == "error" and errors.append(line.text),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)

    def open_report(result):
        write_result(result, tmp_path / "result")
        tab.goto((tmp_path / "result/report.html").rename(tmp_path / "report.html").as_uri())
        return tab

    yield open_report
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert errors == []


def middle(page):
    box = page.locator("#map").bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def test_a_click_shows_a_trees_figures_and_curve_wherever_the_map_was_moved(show, drive):
    page = show(drive)
    x, y = middle(page)  # tree 7 stands in the middle of the others
    page.mouse.click(x, y)
    assert "Tree 7" in page.inner_text("#tree") and "30.0 ± 1.0" in page.inner_text("#tree")
    assert page.locator("#tree circle").count() == 4
    page.mouse.down()
    page.mouse.move(x + 120, y + 70, steps=2)
    page.mouse.up()
    page.mouse.click(x, y)
    assert "Click a tree" in page.inner_text("#tree")
    scale = page.inner_text("#scale")
    page.mouse.move(x + 120, y + 70)
    page.mouse.wheel(0, -800)
    page.wait_for_function("scale => document.getElementById('scale').innerText !== scale", arg=scale)
    page.mouse.click(x + 120, y + 70)
    assert "Tree 7" in page.inner_text("#tree")


def test_the_figures_of_a_drive_are_shown_and_names_stay_text(show, drive):
    page = show(drive)
    assert "Stems/ha\t60\t40\t20" in page.inner_text("#stand")
    assert page.locator("#distribution rect[data-count='1']").count() == 2
    assert "lost: 3 scans" in page.inner_text("#health") and page.locator("#health rect.lost").count() == 6
    assert page.inner_text("#warnings") == drive.warnings[0] and drive.warnings[0] in page.inner_text("#source")
    assert page.locator("img").count() == 0 and page.title() == "Path and stems"
    page.click("#list th:has-text('DBH')")
    page.click("#list tbody tr:nth-child(2)")
    assert "Tree 8" in page.inner_text("#tree") and "felled" in page.inner_text("#tree")


def test_a_change_in_feet_shows_the_canopy_before_and_after(show, change):
    page = show(replace(change, metres_per_unit=(0.3048, 0.3048)))
    under_south_east = """() => {
        const canvas = document.getElementById("map");
        return canvas.getContext("2d").getImageData(canvas.width * 0.7, canvas.height * 0.7, 1, 1).data[0];
    }"""
    page.wait_for_function(f"() => ({under_south_east})() < 100")  # dark green: 20 m of canopy
    page.click("button:has-text('After')")
    page.wait_for_function(f"() => ({under_south_east})() > 235")
    page.mouse.click(*middle(page))
    assert "Tree 1" in page.inner_text("#tree") and "removed" in page.inner_text("#tree")
    assert "Height distribution" in page.inner_text("#distribution") and "0.25, -0.5, 0" in page.inner_text("#details")


def test_a_tree_shows_its_slice_with_the_circle_of_its_dbh_through_the_returns(show):
    turns = np.linspace(0, 2 * np.pi, 60)
    tree = Tree(4, 0, 0, 1.3, 0.3, 0.01, dbh_extrapolated=True, found_by="stem")
    page = show(Result("survey", [tree], breast_slices={4: 0.15 * np.column_stack([np.cos(turns), np.sin(turns)])}))
    page.click("#list tbody tr")
    circle, returns = (
        page.locator(f"#tree {part}").evaluate("e => e.getBBox().width") for part in (".dbh", ".returns")
    )
    assert circle == pytest.approx(returns, rel=0.01) and circle > 100
    assert "extrapolated from other heights" in page.inner_text("#tree")


def test_a_survey_without_trees_says_so(show):
    page = show(Result("survey", []))
    assert page.inner_text("#headline") == "0 trees" and "No tree has a DBH" in page.inner_text("#distribution")


def test_advice_is_shown_with_its_reason(show, tab, drive):
    trees = [replace(drive.trees[0], advice="cut", advice_reason="crowded"), *drive.trees[1:]]
    show(replace(drive, trees=trees, summary={"thinning": {"cut": 1, "leave": 0, "basal_area_removal": 0.31}}))
    tab.locator("#list tbody tr").first.click()
    assert "cut: crowded" in tab.inner_text("#tree") and "advice: cut" in tab.inner_text("#legend")
    assert "31% of the basal area" in tab.inner_text("#stand")


def test_on_a_phone_the_panels_fill_the_width_and_the_charts_can_be_read(show, tab, drive):
    desktop = tab.viewport_size
    tab.set_viewport_size({"width": 390, "height": 800})
    try:
        page = show(drive)
        widths = page.locator("main > section:visible").evaluate_all("all => all.map(e => e.offsetWidth)")
        heights = page.locator("svg text").evaluate_all("all => all.map(e => e.getBoundingClientRect().height)")
        assert set(widths) == {366} and min(heights) > 10
        assert page.evaluate("document.documentElement.scrollWidth") == 390
    finally:
        tab.set_viewport_size(desktop)


def advised_stand(count=1200):
    """More trees than the list shows at once. Every third is to be cut, and every hundredth has no DBH."""
    trees = [
        Tree(k, 4.0 * (k % 41), 4.0 * (k // 41), 1.3, 0.2 if k % 100 else None, advice="leave" if k % 3 else "cut")
        for k in range(count)
    ]
    return Result("drive", trees)


def listed_ids(page):
    return page.locator("#rows tbody td:first-child").evaluate_all("all => all.map(cell => +cell.textContent)")


def downloaded(page):
    with page.expect_download() as download:
        page.click("#download")
    return list(csv.DictReader(download.value.path().read_text("utf-8").splitlines()))


def click_on_map(page, index):
    page.locator("#map").scroll_into_view_if_needed()
    x, y = page.evaluate("index => map.pixel(map.places[index])", index)
    page.locator("#map").click(position={"x": x, "y": y})


def test_the_whole_list_is_downloaded_as_trees_csv_has_it_and_text_stays_text(show, tmp_path):
    stand = advised_stand()
    stand.trees[99] = replace(stand.trees[99], confidence=0.6)
    stand.trees[1] = replace(stand.trees[1], plot='=1+1,"ä";@A1')
    rows = downloaded(show(stand))
    written = list(csv.DictReader((tmp_path / "result/trees.csv").read_text("utf-8").splitlines()))
    assert [row.pop("warnings") for row in rows][98:101] == ["", "may be no tree", "no DBH"]
    assert rows == [{name: cell.removesuffix(".0") for name, cell in row.items()} for row in written]
    assert rows[1]["plot"] == "'=1+1,\"ä\";'@A1"


def test_printing_gives_every_row_and_leaves_the_list_as_it_was(show):
    page = show(advised_stand())
    page.evaluate(
        "addEventListener('beforeprint', () => { window.printed = byId('rows').querySelectorAll('tr').length })"
    )
    sheets = page.pdf().count(b"/Type /Page\n")
    assert page.evaluate("printed") == 1201 and sheets > 1200 / 60
    assert listed_ids(page) == list(range(500))
    page.evaluate("window.print = () => { window.asked = true }; 0")
    page.click("#print")
    assert page.evaluate("asked")


def test_filters_by_advice_and_warning_narrow_the_list_the_download_and_the_map(show):
    page = show(advised_stand())
    click_on_map(page, 1)
    page.select_option("select[name=advice]", "cut (400)")
    assert listed_ids(page) == list(range(0, 1200, 3)) and "Click a tree" in page.inner_text("#tree")
    page.select_option("select[name=warning]", "no DBH (12)")
    assert listed_ids(page) == [0, 300, 600, 900] and page.inner_text("#count") == "Trees: 4 of 1200"
    assert [row["id"] for row in downloaded(page)] == ["0", "300", "600", "900"]
    click_on_map(page, 150)
    assert "Click a tree" in page.inner_text("#tree")
    page.select_option("select[name=warning]", "none")
    assert len(listed_ids(page)) == 396


def test_a_tree_is_selected_on_the_map_and_in_the_list_alike(show):
    page = show(advised_stand())
    click_on_map(page, 1111)
    row, frame = (page.locator(part).bounding_box() for part in ("#rows [aria-selected=true]", "#rows"))
    assert page.inner_text("#rows [aria-selected=true] td") == "1111" and "Tree 1111" in page.inner_text("#tree")
    assert frame["y"] < row["y"] < frame["y"] + frame["height"] - row["height"]
    page.click("#previous")
    page.evaluate("map.zoom(20, [0, 0])")  # so that the next tree is out of view
    page.locator("#rows tbody tr").nth(7).press("Enter")
    assert page.inner_text("#rows [aria-selected=true] td") == "507" and "Tree 507" in page.inner_text("#tree")
    page.mouse.click(*middle(page))
    assert "Tree 507" in page.inner_text("#tree")


def test_a_change_calls_its_trees_removed_whatever_their_fate_and_names_the_doubtful(show, change):
    trees = [replace(change.trees[0], fate=None), change.trees[1]]
    page = show(replace(change, trees=trees, summary={"removed": 0, "fallen": 1}, doubts={1: MAY_STAND}))
    assert not re.search(r"removed\s+0", page.inner_text("body")) and "Stems\t2" in page.inner_text("#stand")
    page.select_option("select[name=warning]", "may still stand (1)")
    page.click("#rows tbody tr")
    assert all(text in page.inner_text("#tree") for text in ("State\tremoved or fallen", "It may still stand"))


def test_the_stand_table_is_shown_with_its_errors_and_the_list_filters_by_plot(show):
    trees = [Tree(k, 5.0 * k, 5, 1.3, 0.22, height_m=20) for k in range(1, 5)]
    plots = tuple(
        SamplePlot(name, 100, frozenset(ids), shapely.box(west, 0, west + 10, 10))
        for name, ids, west in (("<b>a", [1], 0), ("b", [2, 3, 4], 10))
    )
    page = show(Result("survey", trees, 200, plots=plots, stand_table=tuple(stand_table(trees, plots, 0.05))))
    assert "20 to 25 cm\t200\t4\t200 ± 100\t7.6 ± 3.8" in page.inner_text("#stand-table")
    assert "<b>a\t100\t1\t100\t3.8" in page.inner_text("#stand-table") and "sample plots" in page.inner_text("#stand")
    page.select_option("select[name=plot]", "b (3)")
    assert listed_ids(page) == [2, 3, 4]


def test_the_thinning_page_has_each_stretch_and_the_trees_cut_against_advice(show):
    stretch = {"from_m": 0, "to_m": 20, "area_m2": 400, "felled": 1, "removal": 0.31, "stems_per_ha": 1050}
    outcome = {"target": {"stems_per_ha": 1000}, "all": stretch, "stretches": [stretch]}
    thinning = {"felled_as_advised": 0, "felled_against_advice": 1, "outcome": outcome}
    tree = Tree(4, 0, 0, 0, 0.25, state="felled", advice="leave", advice_reason="crop tree")
    page = show(Result("drive", [tree], summary={"shift": {"number": 2, "felled": 1}, "thinning": thinning}))
    words = " ".join(page.inner_text("#thinning").split())
    assert "1000" in words and "20 400 1 31 1050" in words and "tree 4 25.0 crop tree" in words
    assert "Shift 2 felled 0 as advised, and 1 against" in words


def test_the_map_shows_roads_boundary_and_targets(show):
    trees = [Tree(1, -20, -10, 0, 0.2), Tree(2, 20, 10, 0, 0.2, advice="cut", advice_reason="crowded")]
    plain = Result("drive", trees, summary={"thinning": {"targets": [2]}})
    line = np.array([[-20.0, 0], [20, 0]])
    for name, parts, colour in [
        ("strip road", {"strip_roads": (line,)}, [201, 165, 106]),
        ("road ahead", {"road_ahead": line}, [242, 207, 74]),
        ("boundary", {"site_lines": {"boundary": [line]}}, [30, 41, 35]),
    ]:
        page = show(replace(plain, **parts))
        column = page.evaluate(
            "[...map.canvas.getContext('2d').getImageData(map.size[0] / 2, map.size[1] / 2 - 2, 1, 5).data]"
        )
        assert colour in np.reshape(column, (5, 4))[:, :3].tolist()
        assert name in page.inner_text("#legend") and "target" in page.inner_text("#legend")


def test_with_a_tally_the_thinning_page_has_the_removal_by_species(show, tab, tmp_path):
    times_s, dbh_m = 1.75e9 + np.cumsum(np.arange(30.0, 90, 5)), np.repeat([0.2, 0.1], 6)
    trees = [
        Tree(k + 1, k, 3, 0, dbh_m[k], state="felled", felled_at_s=times_s[k], felled_within_s=0.5) for k in range(12)
    ]
    path = np.array([[1.75e9, 0, 0, 0, 0, 0, 0, 1], [times_s[-1], 12, 0, 0, 0, 0, 0, 1]])
    write_result(Result("drive", trees, trajectory=path), tmp_path / "drive")
    names = ["Spruce"] * 6 + ["Pine"] * 5
    stems = [RecordedStem(k, dbh_m[k], name, times_s[k] + 60) for k, name in enumerate(names)]
    write_production(stems, file := tmp_path / "shift.hpr")
    file.write_text(file.read_text().replace("Pine", "&lt;/script&gt;&lt;b&gt;Koivu"))
    folders = "--drive", str(tmp_path / "drive"), "--out", str(tmp_path / "tally")
    assert main(["tally", str(file), *folders]) == 0
    tab.goto((tmp_path / "tally/report.html").as_uri())
    words = " ".join(tab.inner_text("#thinning").split())
    assert "Spruce 6 20.0 0.19 80 </script><b>Koivu 5 10.0 0.04 17 not known 1 10.0 0.01 3" in words
