"""The trees that the user's marks, the operator and the site forbid to cut."""

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.harvest.thinning import keep
from tree_perception.harvest.thinning.records import Reason
from tree_perception.harvest.thinning.saved import site_of
from tree_perception.mapping.stand_map import StandMap
from tree_perception.mapping.tree import MappedTree
from tree_perception.settings import Settings

_NO_PLACE = "No thinning advice is given: {} needs a map that GNSS has placed, or a prior."
_NOT_JOINED = "No thinning advice is given: thinning.keep is in the frame of a map that has not been recognised."


class Spared:
    """For the current piece of a map. It can tell nothing while it is `waiting`."""

    def __init__(self, settings: Settings, stand: StandMap) -> None:
        self._stand, self._shapes, self._site = stand, keep.shapes_in_map(settings.thinning.keep), site_of(settings)
        self._no_place = _NO_PLACE.format("site.file" if settings.site.file else "thinning.keep_file")
        self.site = self._site.placed(stand.earth.anchor) if self._site and stand.earth.anchor else None
        self.lines: dict[str, list[Floats]] | None = None  # of the site by kind; the same object until they move
        self.waiting = ""  # why no advice can be given
        self.refusal = ""  # of a file that is not of this drive's site

    @property
    def lacks_site(self) -> bool:
        """Whether there is a site, but nothing can be said of where it lies."""
        return bool(self.refusal or (self._site and not self.site))

    def follow(self, path: Floats, in_map: bool) -> None:
        """Take the map's place on the Earth as it is now. `path` (n, 2) is all that has been driven."""
        anchor = self._stand.earth.anchor
        if self.lines is None or not (self.site and self.site.anchor is anchor):
            self.site = self._site.placed(anchor) if self._site and anchor else None
            self.lines = self.site.all_lines() if self.site else None
        self.refusal = self.site.refusal(path) if self.site else ""
        if self._shapes and not in_map:
            self.waiting = _NOT_JOINED
        elif self._site and not self.site:
            self.waiting = self._no_place
        else:
            self.waiting = self.refusal

    def among(self, trees: list[MappedTree]) -> dict[int, Reason]:
        """Why each of them that must stay does so, by id."""
        ids, xy = np.array([tree.id for tree in trees], int), np.reshape([t.stem.centre[:2] for t in trees], (-1, 2))
        decisions = np.array([tree.fate.decision for tree in trees], str)
        marked = keep.covered(self._shapes, xy) | (decisions == "keep")
        found = [(decisions == "skip", Reason.SKIPPED), (marked, Reason.KEPT)]
        if site := self.site:
            found += [(site.kept(xy), Reason.KEPT), (site.no_go(xy), Reason.NO_GO), (site.outside(xy), Reason.OUTSIDE)]
        return {tree_id: reason for rows, reason in found for tree_id in ids[rows].tolist()}
