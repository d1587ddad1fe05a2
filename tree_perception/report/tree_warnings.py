"""What to keep in mind about each tree of a result. The report's list can be filtered by these."""

from tree_perception.core.records import MAY_STAND, TOP_HIDDEN, Result, Tree
from tree_perception.stems.sweeps.existence import SURE

UNSURE_SHARE = 0.1  # of a measured DBH: its sigma is larger
EXPLANATIONS = {
    "may be no tree": "It may be no tree: its confidence is too low for it to be advised or called felled.",
    "found by its top": "Found by its top: its stem does not show.",
    "no DBH": "Its DBH could not be measured.",
    "DBH modelled": "The DBH and the volume are modelled from its height, and not measured.",
    "DBH extrapolated": "The DBH is extrapolated from other heights.",
    "DBH unsure": "The sigma of its DBH is over a tenth of it.",
    "outside the area seen": "It stands outside the area that the stand figures are taken over.",
    MAY_STAND: "It may still stand: it showed no stem, and the later survey has returns at its height.",
    TOP_HIDDEN: "It lacks only its stem: the crown above its place still stands.",
}


def tree_warnings(tree: Tree, result: Result) -> list[str]:
    """A few words for each, which `EXPLANATIONS` puts in a sentence."""
    warnings = [result.doubts[tree.id]] if tree.id in result.doubts else []
    if tree.confidence is not None and tree.confidence < SURE:
        warnings.append("may be no tree")
    if tree.found_by == "top":
        warnings.append("found by its top")
    if tree.dbh_m is None:
        warnings.append("no DBH")
    elif tree.dbh_modelled:
        warnings.append("DBH modelled")
    elif tree.dbh_extrapolated:
        warnings.append("DBH extrapolated")
    elif (tree.dbh_sigma_m or 0) > UNSURE_SHARE * tree.dbh_m:
        warnings.append("DBH unsure")
    if result.in_area is not None and tree.id not in result.in_area and not result.plots:
        warnings.append("outside the area seen")
    return warnings
