"""Holds each scan against the targets, since the map needs seconds to be sure of a felling."""

from dataclasses import dataclass

import numpy as np

from tree_perception.harvest.felling import found_in
from tree_perception.harvest.thinning.records import Target
from tree_perception.sensors.lidar.sweep import Sweep

_MISSES = 2  # scans whose rays must pass where a target stood
_HIDDEN_S = 0.5  # after which a target that no ray has reached may have been cut unseen


@dataclass
class _Looks:
    """What the latest scans have shown of one target."""

    found_s: float
    misses: int = 0  # since then


class StandingTargets:
    """A target that is missed or hidden is withheld until a scan finds it again. The head may hide a chosen one."""

    def __init__(self) -> None:
        self._looks: dict[int, _Looks] = {}  # by id
        self._stamp_s: float | None = None
        self._first: int | None = None

    def among(self, targets: tuple[Target, ...], sweep: Sweep, stamp_s: float) -> list[Target]:
        """Those that are still there in the scan at `stamp_s`. One that comes back does not displace the first."""
        self._looks = {target.id: self._looks.get(target.id, _Looks(target.seen.stood_s)) for target in targets}
        if stamp_s != self._stamp_s:
            self._stamp_s, seen = stamp_s, [target.seen for target in targets]
            found, missing = found_in(sweep, [each.stem for each in seen], np.array([each.rays for each in seen]))
            for row, looks in enumerate(self._looks.values()):
                looks.misses += bool(missing[row])
                if found[row]:
                    looks.found_s, looks.misses = stamp_s, 0
        standing = [target for target in targets if self._stands(target, stamp_s)]
        standing.sort(key=lambda target: (not target.chosen, target.chosen or target.id != self._first))
        self._first = standing[0].id if standing else None
        return standing

    def _stands(self, target: Target, stamp_s: float) -> bool:
        looks = self._looks[target.id]
        return looks.misses < _MISSES and (target.chosen or stamp_s - looks.found_s < _HIDDEN_S)
