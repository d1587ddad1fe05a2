"""What is merged: one piece of a saved map, or one tree list."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.records import Tree
from tree_perception.mapping.piece import Piece
from tree_perception.mapping.tree import landmarks_of
from tree_perception.stems.records import Landmarks


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Those in which a piece's trees were listed. The piece itself is in metres about `origin`, which is near them."""

    origin: Floats = field(default_factory=lambda: np.zeros(3))
    crs_wkt: str | None = None
    metres_per_unit: tuple[float, float] = (1.0, 1.0)

    def as_json(self) -> dict[str, Any]:
        """What `from_json` reads."""
        return {"origin_m": self.origin.tolist(), "crs_wkt": self.crs_wkt, "metres_per_unit": self.metres_per_unit}

    @classmethod
    def from_json(cls, kept: Any) -> "Coordinates":
        """Raises InputError for anything but whole coordinates."""
        try:
            level, vertical = map(float, kept["metres_per_unit"])
            return cls(np.array(kept["origin_m"], float).reshape(3), kept["crs_wkt"], (level, vertical))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the saved map's coordinates are damaged ({error})") from error


@dataclass(frozen=True, eq=False)
class Part:
    """Trees in a frame of their own. A z or a lean that was not measured is NaN."""

    file: Path
    piece: Piece
    coordinates: Coordinates | None = None  # None for a machine's own frame
    time_s: float | None = None  # since 1970, at which it was last measured
    order: int = 0  # in which the parts were named
    is_list: bool = False
    may_be_coarse: bool = False  # nothing shows that its places are as good as a lidar's
    set_aside: bool = False  # by a reset: it is kept, but not sought
    rows: Mapping[int, Tree] = field(default_factory=dict)  # of a list, as they were read
    labels: Mapping[int, str] = field(default_factory=dict)  # its trees' ids, as they were typed

    @property
    def name(self) -> str:
        """For a message."""
        return str(self.file) if self.is_list else f"{self.file} (piece {self.piece.number})"

    @cached_property
    def landmarks(self) -> Landmarks:
        """All its trees in their order. Felled ones count, since another part may be from before the felling."""
        stems = [stem for stem, _ in self.piece.trees.values()]
        marks, measured = landmarks_of(stems), [stem.dbh_sigma_m is not None for stem in stems]
        return Landmarks(marks.centres, marks.leans, np.where(measured, marks.radii_m, np.nan), marks.sigmas_m)
