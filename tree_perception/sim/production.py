"""The production file that a simulated harvester writes: the parts of StanForD 2010 that tell of its stems."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

from tree_perception.core.arrays import Floats

SPECIES = ("Pine", "Spruce")
ZONE = timezone(timedelta(hours=2))


@dataclass(frozen=True)
class RecordedStem:
    """What the machine notes of one stem. None is left out of the file."""

    key: int
    dbh_m: float
    species: str = SPECIES[0]
    time_s: float | None = None
    machine_at: Floats | None = None  # latitude and longitude
    crane_at: Floats | None = None
    bunch: int | None = None


def write_production(stems: Sequence[RecordedStem], path: Path) -> None:
    """Write an .hpr file."""
    root = Element("HarvestedProduction", xmlns="urn:skogforsk:stanford2010", diameterUnit="mm", lengthUnit="cm")
    machine = SubElement(root, "Machine")
    for key, name in enumerate(SPECIES):
        _add(machine, "SpeciesGroupDefinition", SpeciesGroupName=name, DBHHeight=110, SpeciesGroupKey=key)
    for stem in stems:
        date = None if stem.time_s is None else datetime.fromtimestamp(stem.time_s, ZONE).isoformat("T", "milliseconds")
        record = _add(machine, "Stem", StemKey=stem.key, SpeciesGroupKey=SPECIES.index(stem.species), HarvestDate=date)
        receivers = {
            "Base machine position": stem.machine_at,
            "Crane tip position when felling the tree": stem.crane_at,
        }
        for receiver, at in receivers.items():
            if at is not None:
                place = _add(record, "StemCoordinates", Latitude=f"{at[0]:.7f}", Longitude=f"{at[1]:.7f}")
                place.set("receiverPosition", receiver)
        kind = "SingleTreeProcessedStem" if stem.bunch is None else "MultiTreeProcessedStem"
        _add(record, kind, StemBunchKey=stem.bunch, DBH=round(1000 * stem.dbh_m))
    ElementTree(root).write(path, "utf-8", xml_declaration=True)


def _add(parent: Element, tag: str, **children: object) -> Element:
    element = SubElement(parent, tag)
    for name, value in children.items():
        if value is not None:
            SubElement(element, name).text = str(value)
    return element
