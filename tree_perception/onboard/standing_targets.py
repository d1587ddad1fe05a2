"""Holds each scan against the targets, since the map needs seconds to be sure of a felling."""

from dataclasses import dataclass

import numpy as np

from tree_perception.harvest.felling import found_in, rays_at_bark
from tree_perception.harvest.thinning.records import Target
from tree_perception.sensors.lidar.sweep import Sweep

_MISSES = 2  # scans whose rays must pass where a target stood
_HIDDEN_S = 0.5  # after which a target that no ray has reached may have been cut unseen
_FADING = 0.85  # of the counts of rays, from scan to scan
_LEAST_PASSED, _PASSED_SHARE = 1.5, 0.2  # by which more rays must pass a stem than ever did, for it to be mere foliage


@dataclass
class _Looks:
    """What the latest scans have shown of one target."""

    found_s: float
    misses: int = 0  # since then
    stopped: float = 0.0  # rays on its bark, lately
    passed: float = 0.0  # and through its core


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
            found, missing = found_in(sweep, stems, np.array([each.rays for each in seen]))
            rays = rays_at_bark(sweep, stems).tolist()
            for row, looks in enumerate(self._looks.values()):
                stopped, passed = rays[row]
                looks.stopped, looks.passed = _FADING * looks.stopped + stopped, _FADING * looks.passed + passed
                looks.misses += bool(missing[row])
                if found[row]:
                    looks.found_s, looks.misses = stamp_s, 0
        standing = [target for target in targets if self._stands(target, stamp_s)]
        standing.sort(key=lambda target: (not target.chosen, target.chosen or target.id != self._first))
        self._first = standing[0].id if standing else None
        return standing

    def _stands(self, target: Target, stamp_s: float) -> bool:
        looks = self._looks[target.id]
        if looks.misses >= _MISSES:
            return False
        return target.chosen or (stamp_s - looks.found_s < _HIDDEN_S and not _lets_rays_through(looks, target))


def _lets_rays_through(looks: _Looks, target: Target) -> bool:
    """A neighbour's twigs return rays from where a felled stem stood, but they do not stop them all."""
    stopped, passed = target.seen.rays.sum(axis=0)
    usual_share = passed / max(stopped + passed, 1)
    return looks.passed > max(_LEAST_PASSED, (usual_share + _PASSED_SHARE) * (looks.stopped + looks.passed))
