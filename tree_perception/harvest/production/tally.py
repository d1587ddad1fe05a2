"""A production file's stems in figures, and the lidar's fellings and diameters checked against them."""

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from tree_perception.core.errors import InputError
from tree_perception.harvest.production.hpr import CutStem, Production
from tree_perception.harvest.production.pairing import Fellings, Pairing, pair_stems
from tree_perception.io.paths import existing
from tree_perception.io.user_tables import Column, read_table
from tree_perception.io.user_tables.trees import ID, PLACE, read_path

STEM_COLUMNS = ("stem_key", "dbh_m", "species", "time", "dbh_height_m", "bunch_key", "object_key")
PAIRED_STEM_COLUMNS = (*STEM_COLUMNS, "tree_id", "pairing", "lidar_dbh_m")
_OF_ITS_STEM = ("stem_key", "pairing", "species", "dbh_m", "object_key")
FELLED_COLUMNS = ("tree_id", "x", "y", "lidar_dbh_m", "felled_at_s", *_OF_ITS_STEM)
LEAST_COMPARED = 10  # diameters, before a bias is offered
_UNLIKELY = 0.1  # to have a partner, below which one side has missed a stem
_OF_A_TREE = (
    ID,
    *PLACE,
    Column("state", ("state",), text=True),
    Column("dbh", ("dbh",)),
    Column("at", ("felledats",)),
    Column("within", ("felledwithins",)),
)

Row = dict[str, Any]


@dataclass(frozen=True)
class Drive:
    """What a drive's result folder says of its fellings."""

    fellings: Fellings
    dbh_bias_m: float = 0.0  # that was already taken off its diameters


@dataclass(frozen=True)
class Tally:
    """The rows of `stems.csv` and `felled.csv`, and the content of `tally.json`."""

    stems: list[Row]
    felled: list[Row] | None  # None without a drive
    figures: dict[str, Any]


def read_drive(folder: str | Path) -> Drive:
    """The felled trees of a result folder."""
    folder = existing(folder)
    if not (folder / "trees.csv").is_file() or not (folder / "trajectory.tum").is_file():
        raise InputError(f"{folder}: is not a drive's result folder, which has trees.csv and trajectory.tum")
    table, path = read_table(folder / "trees.csv", _OF_A_TREE), read_path(folder / "trajectory.tum")
    ids, states = table.texts.get("id"), table.texts.get("state")
    if ids is None or states is None or not all(map(str.isdecimal, ids)):
        raise InputError(f"{folder / 'trees.csv'}: it needs the columns state and id, the latter in whole numbers")
    rows = np.flatnonzero([state == "felled" for state in states])
    rows = rows[np.argsort(table.metres("at")[rows], kind="stable")]
    x, y, dbh_m, times_s, within_s = (table.metres(name)[rows] for name in ("x", "y", "dbh", "at", "within"))
    machine = np.column_stack([np.interp(times_s, path[:, 0], path[:, k], np.nan, np.nan) for k in (1, 2)])
    fellings = Fellings(np.array([int(ids[row]) for row in rows]), dbh_m, times_s, within_s, np.c_[x, y], machine)
    return Drive(fellings, _bias_in_force_m(folder / "summary.json"))


def tally(production: Production, drive: Drive | None = None) -> Tally:
    """Count the stems, and with a `drive` pair them with its felled trees."""
    stems, warnings = production.stems, list(production.warnings)
    rows = [dict(zip(STEM_COLUMNS, _cells(stem), strict=True)) for stem in stems]
    species = {name: [stem for stem in stems if stem.species == name] for name in {stem.species for stem in stems}}
    figures = _counted(stems) | {"species": {name: _counted(species[name]) for name in sorted(filter(None, species))}}
    if drive is None:
        return Tally(rows, None, figures | {"warnings": warnings})

    fellings = drive.fellings
    pairing = pair_stems(stems, fellings)
    felled = _pair_rows(rows, fellings, pairing)
    of_stems, of_trees = (Counter(row["pairing"] for row in side) for side in (rows, felled))
    figures["pairing"] = {
        "by": "order" if pairing.clock_offset_s is None else "time",
        "clock_offset_s": pairing.clock_offset_s,
        "felled_trees": len(felled),
        "paired": of_stems["paired"],
        "ambiguous_stems": of_stems["ambiguous"],
        "stems_not_seen": of_stems["missed"],
        "trees_not_recorded": of_trees["missed"],
    }
    figures["removal"] = _removal_by_species(felled)
    # A head that holds several stems cannot measure each.
    compared = [row for row in rows if row["dbh_m"] and row["lidar_dbh_m"] and row["bunch_key"] is None]
    figures["dbh"] = _dbh_errors([row["lidar_dbh_m"] - row["dbh_m"] for row in compared], drive.dbh_bias_m)
    if pairing.clock_offset_s is None:  # these pairs were chosen for their like sizes, so they scatter too little
        figures["dbh"] |= {"bias_sigma_m": None, "rmse_m": None}
    return Tally(rows, felled, figures | {"warnings": warnings + _doubts(stems, fellings, pairing)})


def _cells(stem: CutStem) -> tuple[Any, ...]:
    return stem.key, stem.dbh_m, stem.species, stem.time, stem.dbh_height_m, stem.bunch, stem.site


def _counted(stems: list[CutStem]) -> dict[str, Any]:
    diameters = [stem.dbh_m for stem in stems if stem.dbh_m]
    return {"stems": len(stems), "mean_dbh_m": fmean(diameters) if diameters else None}


def _pair_rows(stems: list[Row], fellings: Fellings, pairing: Pairing) -> list[Row]:
    """Add its tree to each of `stems`, and return the trees, each with its stem."""
    trees: list[Row] = []
    for k, (x, y) in enumerate(fellings.places.tolist()):
        dbh_m = float(fellings.dbh_m[k]) if fellings.dbh_m[k] > 0 else None
        tree = dict.fromkeys(FELLED_COLUMNS) | {"tree_id": int(fellings.ids[k]), "x": x, "y": y, "lidar_dbh_m": dbh_m}
        trees.append(tree | {"felled_at_s": fellings.times_s[k], "pairing": _unpaired(pairing.tree_recorded[k])})
    for stem, partner, seen in zip(stems, pairing.partners.tolist(), pairing.stem_seen.tolist(), strict=True):
        stem |= {"tree_id": None, "pairing": _unpaired(seen), "lidar_dbh_m": None}
        if partner >= 0:
            tree = trees[partner]
            stem |= {"tree_id": tree["tree_id"], "pairing": "paired", "lidar_dbh_m": tree["lidar_dbh_m"]}
            tree |= {name: stem[name] for name in _OF_ITS_STEM}
    return trees


def _removal_by_species(felled: list[Row]) -> list[Row]:
    """The largest share of the basal area first. A tree without a stem has no species, and the lidar's diameter."""
    rows: list[Row] = []
    for species in dict.fromkeys(tree["species"] or None for tree in felled):
        trees = [tree for tree in felled if (tree["species"] or None) == species]
        diameters_m = [dbh_m for tree in trees if (dbh_m := tree["dbh_m"] or tree["lidar_dbh_m"])]
        mean_m, area_m2 = fmean(diameters_m) if diameters_m else None, np.pi / 4 * float(np.square(diameters_m).sum())
        rows.append({"species": species, "stems": len(trees), "mean_dbh_m": mean_m, "basal_area_m2": area_m2})
    all_m2 = sum(row["basal_area_m2"] for row in rows)
    rows = [row | {"share": row["basal_area_m2"] / all_m2 if all_m2 else None} for row in rows]
    return sorted(rows, key=lambda row: -row["basal_area_m2"])


def _unpaired(chance: float) -> str:
    return "missed" if chance < _UNLIKELY else "ambiguous"


def _dbh_errors(errors_m: list[float], in_force_m: float) -> dict[str, Any]:
    """The lidar's diameters less the head's."""
    count, errors = len(errors_m), np.array(errors_m)
    return {
        "compared": count,
        "bias_m": float(errors.mean()) if count else None,
        "bias_sigma_m": float(errors.std(ddof=1) / np.sqrt(count)) if count > 1 else None,
        "rmse_m": float(np.sqrt(np.mean(errors**2))) if count else None,
        "setting": f"map.dbh_bias_m={in_force_m + errors.mean():.4f}" if count >= LEAST_COMPARED else None,
    }


def _doubts(stems: list[CutStem], fellings: Fellings, pairing: Pairing) -> list[str]:
    if not len(fellings.ids):
        return ["The drive has no felled tree."]
    timed, undated = any(stem.time for stem in stems), int(np.isnan(fellings.times_s).sum())
    doubts = {
        "The files are of several machines, and a drive is of one.": len({stem.machine for stem in stems}) > 1,
        f"{undated} felled trees have no time, and so cannot be paired.": undated,
        "No offset between the clocks fits the times, so they were not used.": timed and pairing.clock_offset_s is None,
        "Fewer than half of the felled trees were paired: are the files of this drive?": (
            2 * np.count_nonzero(pairing.partners >= 0) < len(fellings.ids)
        ),
    }
    return [text for text, holds in doubts.items() if holds]


def _bias_in_force_m(summary: Path) -> float:
    try:
        return float(json.loads(summary.read_bytes())["settings"]["map"]["dbh_bias_m"])
    except (FileNotFoundError, KeyError):
        return 0.0
    except (ValueError, TypeError) as error:
        raise InputError(f"{summary}: it is damaged ({error})") from error
