"""Holds each scan against the targets, since the map needs seconds to be sure of a felling."""

from dataclasses import dataclass, field

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.harvest.felling import are_missing, count_rays
from tree_perception.harvest.thinning.records import Target
from tree_perception.mapping.tree import BANDS
from tree_perception.sensors.lidar.sweep import Sweep

_MISSES = 2  # scans whose rays must pass where a target stood
_HIDDEN_S = 0.5  # after which a target that no ray has reached may have been cut unseen
_FADING = 0.85  # of the counts of rays, from scan to scan
_LEFT_SHARE = 0.8  # of the rays that it used to stop. Less doubt withholds a target than fells a tree in the map


@dataclass
class _Looks:
    """What the latest scans have shown of one target."""

    found_s: float
    misses: int = 0  # since then
    rays: Floats = field(default_factory=lambda: np.zeros((BANDS, 2)))  # of the latest scans
    is_porous: bool = False  # too many of those have passed, as through a neighbour's twigs where it stood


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
            stems = [each.stem for each in seen]
            earlier = np.array([each.rays for each in seen])
            rays = count_rays(sweep, stems, np.array([each.at_butt for each in seen]))
            recent = rays + _FADING * np.array([looks.rays for looks in self._looks.values()])
            missing, porous = are_missing(rays, stems, earlier), are_missing(recent, stems, earlier, _LEFT_SHARE)
            (stopped, passed), (used_to_stop, used_to_pass) = rays.sum(axis=1).T, earlier.sum(axis=1).T
            expected = (stopped + passed) * (used_to_stop + 1) / (used_to_stop + used_to_pass + 1)
            for row, looks in enumerate(self._looks.values()):
                looks.rays, looks.is_porous = recent[row], bool(porous[row])
                if missing[row]:
                    looks.misses += 1
                elif stopped[row] > expected[row] / 2:
                    looks.found_s, looks.misses = stamp_s, 0
        standing = [target for target in targets if self._stands(target, stamp_s)]
        standing.sort(key=lambda target: (not target.chosen, target.chosen or target.id != self._first))
        self._first = standing[0].id if standing else None
        return standing

    def _stands(self, target: Target, stamp_s: float) -> bool:
        looks = self._looks[target.id]
        if looks.misses >= _MISSES:
            return False
        return target.chosen or (stamp_s - looks.found_s < _HIDDEN_S and not looks.is_porous)
