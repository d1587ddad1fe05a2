"""What a column's heading names, and in which unit: `DBH (cm)`, `dbh_cm` and `DBHcm` are the same."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from tree_perception.io.crs import METRES_PER_UNIT

_SPELLINGS = {
    1.0: "m metre metres meter meters",
    0.1: "dm",
    0.01: "cm centimetres centimeters",
    0.001: "mm millimetres millimeters",
    0.0254: "in inch inches",
    METRES_PER_UNIT["ft"]: "ft feet foot ift intft intlft internationalfeet internationalfoot",
    METRES_PER_UNIT["us-ft"]: "usft ftus sft usfeet usfoot footus surveyfeet surveyfoot ussurveyfeet ussurveyfoot",
}
LENGTH_UNITS = {word: metres for metres, words in _SPELLINGS.items() for word in words.split()}
OTHER_UNITS = ("m2", "m3", "deg", "degrees", "s")
BRACKETS = re.compile(r"[\[(]([^\])]*)[\])]?")
UNIT_COMMENT = re.compile(r"\bunits?\b[\s:=,;]*(?P<unit>[a-z][a-z. _-]*)", re.IGNORECASE)
LONGEST_HEADING = 100
_AXIS_WORDS = ("pos", "position", "point", "coord", "coordinate", "utm", "cartesian", "world", "map", "tree", "stem")


def _axis(letter: str, *names: str) -> tuple[str, ...]:
    return letter, *names, *(name for word in _AXIS_WORDS for name in (word + letter, letter + word))


X_NAMES = _axis("x", "easting", "east", "e", "utme", "utmeasting", "ita", "ost", "rechtswert", "points0")
Y_NAMES = _axis("y", "northing", "north", "n", "utmn", "utmnorthing", "pohjoinen", "nord", "hochwert", "points1")
Z_NAMES = _axis("z", "elevation", "elev", "altitude", "alt", "points2")
LONGITUDE_NAMES, LATITUDE_NAMES = ("longitude", "lon", "long", "lng"), ("latitude", "lat")


@dataclass(frozen=True)
class Found:
    """A column that a heading names."""

    place: int
    metres_per_unit: float | None  # if the heading gives a length's unit


def squashed(text: str) -> str:
    """Only the letters and digits, in lower case and without accents."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text[:LONGEST_HEADING]).casefold()))


def find_column(headings: Sequence[str], names: Iterable[str]) -> Found | None:
    """The column headed by the first of `names` that is there. The names are squashed."""
    bare = [squashed(BRACKETS.sub("", heading[:LONGEST_HEADING])) for heading in headings]
    for name in names:
        for place, heading in enumerate(bare):
            if heading == name:
                return Found(place, _unit_in_brackets(headings[place]))
            if heading.startswith(name):
                unit = heading[len(name) :]
                unit = unit if unit in LENGTH_UNITS else unit.removeprefix("in")
                if unit in LENGTH_UNITS or (unit in OTHER_UNITS and len(name) > 1):
                    return Found(place, LENGTH_UNITS.get(unit))
    return None


def unit_in_comments(lines: Iterable[str]) -> float | None:
    """Metres per unit, if a line above the data says so, as `# Units: US survey feet` does."""
    found = (UNIT_COMMENT.search(line[:LONGEST_HEADING]) for line in lines)
    return next(filter(None, (LENGTH_UNITS.get(squashed(words["unit"])) for words in found if words)), None)


def heading_words(line: str) -> list[str]:
    """The headings of a line that is separated by spaces, each with the brackets that follow it."""
    return re.findall(r'"[^"]*"|[^\s,;\[(]+(?:\s*[\[(][^\])]*[\])])?', line)


def _unit_in_brackets(heading: str) -> float | None:
    """`Easting (UTM 33N, US ft)` has one."""
    parts = [part for inside in BRACKETS.findall(heading) for part in re.split("[,;]", inside)]
    words = [word for part in parts for word in (squashed(part), squashed(part).removeprefix("in"))]
    return next((LENGTH_UNITS[word] for word in words if word in LENGTH_UNITS), None)
