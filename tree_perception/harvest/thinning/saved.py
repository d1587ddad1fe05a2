"""The advice that a piece of the map keeps among its properties."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import apply
from tree_perception.harvest.thinning.records import Reason
from tree_perception.mapping.piece import Piece
from tree_perception.mapping.stand_map import Join, StandMap
from tree_perception.settings import Settings

if TYPE_CHECKING:
    from tree_perception.harvest.site import Site

PROPERTY = "thinning"
_PLANNED_BY = {"target_per_ha", "target_basal_area_m2_per_ha", "max_removal", "min_dbh_m", "road_width_m"}


@dataclass(frozen=True)
class SavedAdvice:
    """All that was advised in a piece, and the way (n, 2) that the machine has driven there."""

    reasons: dict[int, Reason] = field(default_factory=dict)  # by tree id
    path: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    summary: dict[str, Any] = field(default_factory=dict)
    warning: str = ""

    def as_json(self, terms: dict[str, Any]) -> dict[str, Any]:
        """What `saved_advice` reads."""
        by_reason: dict[str, list[int]] = {}
        for tree_id, reason in self.reasons.items():
            by_reason.setdefault(reason.name, []).append(tree_id)
        path_cm = np.round(100 * self.path).astype(int).ravel().tolist()
        return {
            "terms": terms,
            "advice": by_reason,
            "path_cm": path_cm,
            "summary": self.summary,
            "warning": self.warning,
        }


def site_of(settings: Settings, afresh: bool = False) -> "Site | None":
    """As it was read at the start. None if the settings name no file. Raises InputError for one that cannot be used."""
    if not (settings.site.file or settings.thinning.keep_file):
        return None
    from tree_perception.harvest.site import Site  # a drive without one is spared the GIS libraries

    return Site(settings, afresh)


def terms_of(settings: Settings) -> dict[str, Any]:
    """The settings that advice is bound to. With others, it is given anew."""
    thinning, site = settings.thinning, site_of(settings)
    digest = site.files[-1].digest if site and thinning.keep_file else None
    terms = thinning.model_dump(include=_PLANNED_BY) | {"keep": [thinning.keep, digest]}
    if site and settings.site.file:
        terms["site"] = [site.files[0].digest, settings.site.margin_m]
    return terms


def saved_advice(piece: Piece, settings: Settings) -> SavedAdvice:
    """What was given on other terms, or cannot be read, is planned again. A felled tree keeps its advice."""
    return advice_on_terms(piece, terms_of(settings))


def joined_advice(joins: Iterable[Join], terms: Any) -> SavedAdvice:
    """That of the pieces that have joined, with their roads in the current one's frame."""
    reasons: dict[int, Reason] = {}
    paths: list[Floats] = [np.zeros((0, 2))]
    for join in joins:
        saved = advice_on_terms(join.piece, terms)
        reasons |= saved.reasons
        paths.append(apply(join.map_from_piece, np.pad(saved.path, ((0, 0), (0, 1))))[:, :2])
    return SavedAdvice(reasons, np.vstack(paths))


def pass_advice_on(stand: StandMap) -> None:
    """In a shift without a target, keep what the pieces that have joined were advised, on the terms of the first."""
    stand.properties.pop(PROPERTY, None)
    for join in stand.joins.values():
        if isinstance(first := join.piece.properties.get(PROPERTY), dict):
            joined = joined_advice(stand.joins.values(), terms := first.get("terms", {}))
            stand.properties[PROPERTY] = joined.as_json(terms) | {"summary": first.get("summary", {})}
            return


def advice_on_terms(piece: Piece, terms: Any) -> SavedAdvice:
    """All the advice of a piece if it was given on these terms, and otherwise that on its felled trees."""
    advice = SavedAdvice()
    with suppress(TypeError, KeyError, ValueError, AttributeError):
        saved = piece.properties[PROPERTY]
        advice = SavedAdvice(path=np.array(saved["path_cm"], float).reshape(-1, 2) / 100)
        reasons = {k: Reason[name] for name, ids in saved["advice"].items() for k in ids}
        if saved["terms"] == terms:
            return SavedAdvice(reasons, advice.path, dict(saved.get("summary", {})), str(saved.get("warning", "")))
        felled = (k for k, (_, fate) in piece.trees.items() if fate.felled)
        return SavedAdvice({k: reasons[k] for k in felled if k in reasons}, advice.path)
    return advice
