import re
from dataclasses import replace

import pytest

from tree_perception.core.errors import InputError
from tree_perception.harvest.production.hpr import CutStem, read_production
from tree_perception.sim.production import RecordedStem, write_production

FILE = """<?xml version="1.0" encoding="ISO-8859-1"?>
<HarvestedProduction xmlns="urn:skogforsk:stanford2010" diameterUnit="mm" lengthUnit="cm">
 <Machine>
  <MachineKey>m1</MachineKey>
  <OperatorDefinition><ContactInformation><LastName>Private</LastName></ContactInformation></OperatorDefinition>
  <Stem>
   <StemKey>12</StemKey><SpeciesGroupKey>3</SpeciesGroupKey><HarvestDate>1971-01-01T02:00:01.1234567+02:00</HarvestDate>
   <StemCoordinates receiverPosition="Base machine position">
    <Latitude latitudeCategory="South">38.5</Latitude><Longitude longitudeCategory="West">72.25</Longitude>
   </StemCoordinates>
   <StemCoordinates receiverPosition="Crane tip position when felling the tree">
    <Latitude>0</Latitude><Longitude>0</Longitude>
   </StemCoordinates>
   <MultiTreeFelledStem><StemBunchKey>5</StemBunchKey><DBH>250</DBH></MultiTreeFelledStem>
  </Stem>
  <Stem>
   <StemKey>13</StemKey><HarvestDate>0001-01-01T01:00:00+01:00</HarvestDate>
   <SingleTreeProcessedStem><DBH>0</DBH></SingleTreeProcessedStem>
  </Stem>
  <SpeciesGroupDefinition>
   <SpeciesGroupName>Björk</SpeciesGroupName><DBHHeight>120</DBHHeight><SpeciesGroupKey>3</SpeciesGroupKey>
  </SpeciesGroupDefinition>
 </Machine>
</HarvestedProduction>
"""


def written(tmp_path, text=FILE):
    (path := tmp_path / "shift.hpr").write_bytes(text.encode("latin-1"))
    return path


def test_a_stem_has_what_the_file_gives_and_nothing_else(tmp_path):
    first, second = read_production([written(tmp_path)]).stems
    assert (first.key, first.dbh_m, first.species, first.dbh_height_m, first.bunch) == (12, 0.25, "Björk", 1.2, 5)
    assert first.time_s == pytest.approx(365 * 86400 + 1.1234567, abs=1e-6)
    assert (first.machine_at, first.crane_at) == ((-38.5, -72.25), None)
    assert second == CutStem(13, machine="m1")


def test_stems_that_a_later_file_repeats_count_once(tmp_path):
    stems = [RecordedStem(key, 0.2, time_s=1.7e9 + key) for key in range(5)]
    write_production(stems[:3], tmp_path / "a.hpr")
    write_production(stems, tmp_path / "b.HPR")
    assert [stem.key for stem in read_production([tmp_path]).stems] == [0, 1, 2, 3, 4]


def test_a_file_that_was_cut_short_gives_its_whole_stems(tmp_path):
    production = read_production([written(tmp_path, FILE[: FILE.index("<DBH>0")])])
    assert [stem.key for stem in production.stems] == [12] and "cut short" in production.warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (FILE.replace("<Harv", '<!DOCTYPE a [<!ENTITY size "250">]><Harv', 1).replace(">250<", ">&size;<"), "DOCTYPE"),
        (FILE.replace("HarvestedProduction", "ForwardedProduction"), "ForwardedProduction"),
        (FILE.replace('"mm"', '"in"'), "diameterUnit"),
        ("1 2 \nPRI~", "XML"),
        ("PK\x03\x04", "unpack"),
        ("", "XML"),
    ],
    ids=["entities", "a forwarder's", "inches", "the older standard", "zipped", "empty"],
)
def test_another_kind_of_file_is_refused_by_name(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"shift.hpr.*{cause}"):
        read_production([written(tmp_path, text)])


def test_a_damaged_file_is_read_or_refused(tmp_path, fuzz):
    fuzz(written(tmp_path), lambda path: read_production([path]))


@pytest.mark.parametrize(
    "changes",
    [
        {"</StemKey>": "</StemKey><ObjectKey>2</ObjectKey>"},
        {">m1<": ">m2<"},
        {"1971-01-01": "1972-01-01", "<DBH>310": "<DBH>320"},
    ],
    ids=["another site", "another machine", "keys that started again"],
)
def test_other_stems_with_the_same_keys_are_kept(tmp_path, changes):
    text = other = FILE.replace("<DBH>0", "<DBH>310")
    for old, new in changes.items():
        other = other.replace(old, new)
    for name, content in {"a": text, "b": other, "c": text}.items():
        (tmp_path / f"{name}.hpr").write_bytes(content.encode("latin-1"))
    assert [stem.key for stem in read_production([tmp_path]).stems] == [12, 13, 12, 13]


def test_decimal_commas_are_read(tmp_path):
    pointed = FILE.replace(">250<", ">250.5<").replace(">120<", ">120.0<")
    with_commas = re.sub(r"(?<=\d\d)\.(?=\d)", ",", pointed)
    stem = read_production([written(tmp_path, with_commas)]).stems[0]
    expected = read_production([written(tmp_path, pointed)]).stems[0]
    assert stem.dbh_m == pytest.approx(0.2505) and replace(stem, time=expected.time) == expected
