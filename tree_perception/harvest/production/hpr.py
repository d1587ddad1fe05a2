"""The stems of StanForD 2010 harvested production files (.hpr). Nothing that names a person or an estate is read."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from tree_perception.core.errors import InputError
from tree_perception.io.paths import existing, files_in, leading_bytes, named

_ROOT = "HarvestedProduction"
_RECORDS = ("Stem", "SpeciesGroupDefinition", "MachineKey")  # the children of `Machine` that are read
_UNITS_M = {"mm": 0.001, "cm": 0.01}
_TIME = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)([.,]\d+)?(Z|[+-]\d\d:\d\d)?")
_FIRST_YEAR = 1971  # machines write the year 1 or 1970 for a time that they do not know
_MOST_ALIKE = 100  # earlier stems with the same keys that a stem is compared with

Degrees = tuple[float, float]  # latitude and longitude, WGS 84


@dataclass(frozen=True)
class CutStem:
    """One stem as the harvester recorded it. What the file does not give is None."""

    key: int
    dbh_m: float | None = None
    time_s: float | None = None  # since 1970; a time without a zone is read as UTC
    time: str | None = None  # as written
    species: str | None = None
    dbh_height_m: float | None = None  # above the stump
    bunch: int | None = None  # shared by the stems that the head held at once
    machine_at: Degrees | None = None
    crane_at: Degrees | None = None
    machine: str = ""  # keys are unique only within a machine
    site: int | None = None  # the key of its object; some machines count their stems afresh in each

    def repeats(self, other: "CutStem") -> bool:
        """Whether two records with the same keys are of one stem. Keys start again when a machine is set up anew."""
        if self.time_s is not None and other.time_s is not None:
            return abs(self.time_s - other.time_s) < 1
        return self.dbh_m is None or other.dbh_m is None or math.isclose(self.dbh_m, other.dbh_m)


@dataclass(frozen=True)
class Production:
    """Stems in the order in which they were cut."""

    stems: list[CutStem]
    warnings: list[str] = field(default_factory=list)


def read_production(sources: Iterable[str | Path]) -> Production:
    """Read files, or folders of them. A machine's later file often repeats its earlier stems, which count once."""
    stems: list[CutStem] = []
    rows_with_keys: defaultdict[tuple[str, int | None, int], list[int]] = defaultdict(list)
    warnings: list[str] = []
    for source in map(existing, sources):
        if not (files := files_in(source, (".hpr",)) if source.is_dir() else [source]):
            raise InputError(f"{source}: holds no .hpr file")
        for file in files:
            with named(file):
                production = _read_file(file)
            for stem in production.stems:
                rows = rows_with_keys[stem.machine, stem.site, stem.key]
                if (row := next((row for row in rows[-_MOST_ALIKE:] if stem.repeats(stems[row])), None)) is None:
                    rows.append(len(stems))
                    stems.append(stem)
                else:
                    stems[row] = stem
            warnings += [f"{file.name}: {warning}" for warning in production.warnings]
    if len({(stem.machine, stem.key) for stem in stems}) == len(stems):  # else the keys say less than the files' order
        stems.sort(key=lambda stem: (stem.machine, stem.key))
    if all(stem.time_s is not None for stem in stems):
        stems.sort(key=lambda stem: stem.time_s or 0.0)
    return Production(stems, warnings)


def _read_file(path: Path) -> Production:
    if leading_bytes(path, 2) in (b"PK", b"\x1f\x8b"):
        raise InputError("it is compressed: unpack it first")
    reader, warnings = _Reader(), []
    try:
        with path.open("rb") as stream:
            reader.parser.ParseFile(stream)
    except (expat.ExpatError, LookupError, ValueError) as error:  # the last two are of encodings
        if not reader.stems:
            raise InputError(f"it is not readable as StanForD 2010, which is XML ({error})") from error
        warnings.append(f"It is damaged or cut short ({error}): read the {len(reader.stems)} stems before that.")
    if reader.keyless:
        warnings.append(f"Left out {reader.keyless} stems without a StemKey.")
    return Production(reader.named_stems(), warnings)


class _Reader:
    """Holds the elements of one record at a time, so that a file of any size can be read."""

    def __init__(self) -> None:
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.buffer_text = True
        self.parser.StartDoctypeDeclHandler = _refuse_doctype
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CharacterDataHandler = self._text
        self.stems: list[tuple[CutStem, str | None]] = []  # each with the key of its species group
        self.keyless = 0
        self._species: dict[str | None, tuple[str | None, float | None]] = {}  # name and DBH height
        self._machine, self._depth = "", 0
        self._diameter_m, self._length_m = _UNITS_M["mm"], _UNITS_M["cm"]
        self._record: TreeBuilder | None = None

    def named_stems(self) -> list[CutStem]:
        """The stems, with what their species groups say."""
        groups = (self._species.get(group, (None, None)) for _, group in self.stems)
        return [
            replace(stem, species=name, dbh_height_m=height_m)
            for (stem, _), (name, height_m) in zip(self.stems, groups, strict=True)
        ]

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag, self._depth = name.rpartition(" ")[2], self._depth + 1
        if self._depth == 1:
            if tag != _ROOT:
                raise InputError(f"it holds {tag[:40]!r}, not a harvester's production ({_ROOT})")
            self._diameter_m = _unit_m(attributes, "diameterUnit", "mm")
            self._length_m = _unit_m(attributes, "lengthUnit", "cm")
        if self._depth == 3 and tag in _RECORDS:
            self._record = TreeBuilder()
        if self._record:
            self._record.start(tag, attributes)

    def _text(self, text: str) -> None:
        if self._record:
            self._record.data(text)

    def _end(self, name: str) -> None:
        self._depth -= 1
        if self._record:
            element = self._record.end(name.rpartition(" ")[2])
            if self._depth == 2:
                self._record = None
                self._take(element)

    def _take(self, record: Element) -> None:
        if record.tag == "MachineKey":
            self._machine = (record.text or "").strip()
        elif record.tag == "SpeciesGroupDefinition":
            name, height_m = _word(record, "SpeciesGroupName"), _length(record, "DBHHeight", self._length_m)
            self._species[_word(record, "SpeciesGroupKey")] = name, height_m
        elif (key := _key(record, "StemKey")) is None:
            self.keyless += 1
        else:
            time_s = _seconds(time := _word(record, "HarvestDate"))
            stem = CutStem(
                key,
                _length(record, "*/DBH", self._diameter_m),
                time_s,
                None if time_s is None else time,
                bunch=_key(record, "*/StemBunchKey"),
                machine_at=_place(record, "base machine"),
                crane_at=_place(record, "crane tip position when felling"),
                machine=self._machine,
                site=_key(record, "ObjectKey"),
            )
            self.stems.append((stem, _word(record, "SpeciesGroupKey")))


def _refuse_doctype(*_: object) -> None:
    """Entities can be declared nowhere else."""
    raise InputError("it has a DOCTYPE, which a production file never has: entities are not expanded")


def _unit_m(attributes: dict[str, str], name: str, usual: str) -> float:
    if (unit := attributes.get(name, usual)) not in _UNITS_M:
        raise InputError(f"its {name} is {unit[:20]!r}, and only {' and '.join(_UNITS_M)} are known")
    return _UNITS_M[unit]


def _word(record: Element, path: str) -> str | None:
    return (record.findtext(path) or "").strip() or None


def _key(record: Element, path: str) -> int | None:
    word = _word(record, path) or ""
    return int(word) if word.isdecimal() and len(word) < 19 else None


def _number(record: Element, path: str) -> float:
    try:
        return float((_word(record, path) or "nan").replace(",", "."))  # some write numbers as their country does
    except ValueError:
        return math.nan


def _length(record: Element, path: str, unit_m: float) -> float | None:
    value = _number(record, path)
    return value * unit_m if 0 < value < math.inf else None


def _seconds(text: str | None) -> float | None:
    """Python 3.10 reads neither Z nor a fraction of any length."""
    if not (parts := _TIME.fullmatch(text or "")):
        return None
    try:
        time = datetime.fromisoformat(parts[1] + (parts[3] or "Z").replace("Z", "+00:00"))
    except ValueError:
        return None
    return time.timestamp() + float((parts[2] or "0").replace(",", ".")) if time.year >= _FIRST_YEAR else None


def _place(stem: Element, receiver: str) -> Degrees | None:
    for place in stem.iterfind("StemCoordinates"):
        latitude, longitude = _number(place, "Latitude"), _number(place, "Longitude")
        known = abs(latitude) <= 90 and abs(longitude) <= 180 and (latitude, longitude) != (0, 0)
        if known and place.get("receiverPosition", "").lower().startswith(receiver):
            south = place.find("Latitude[@latitudeCategory='South']") is not None
            west = place.find("Longitude[@longitudeCategory='West']") is not None
            return -abs(latitude) if south else latitude, -abs(longitude) if west else longitude
    return None
