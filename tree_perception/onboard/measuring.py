"""The back end's rounds of measuring: from the returns that keyframes carry to sightings of stems."""

from collections.abc import Sequence

from tree_perception.core.pace import Pace
from tree_perception.mapping.keyframe import Keyframe
from tree_perception.sensors.lidar.beam import Beams, Report
from tree_perception.stems.records import Sighting
from tree_perception.stems.sweeps.census import Census
from tree_perception.stems.sweeps.measures import Measures

_ROUND_M, _ROUND_S = 2.0, 3.0  # between two rounds


class Measuring:
    """For one map. What it learns of the `beams` outlasts that."""

    def __init__(self, beams: Beams, max_dbh_sigma_m: float) -> None:
        self._beams, self._measures, self.census = beams, Measures(beams, max_dbh_sigma_m), Census()
        self._pace = Pace(_ROUND_M, 180.0, _ROUND_S)
        self._final_s: float | None = None  # the time of the last round, if that left nothing to do
        self._unmapped: dict[float, list[Sighting]] = {}  # such a round, by its time, until the map has taken it
        self.lidars: list[Report] = []  # what the stems have shown of each

    def is_due(self, keyframe: Keyframe) -> bool:
        """Whether a round is to be made with this keyframe."""
        return self._pace.due(keyframe.pose.motion, keyframe.time_s) or self._is_newly_final(keyframe)

    def sightings(self, keyframe: Keyframe) -> Sequence[Sighting]:
        """Make a round."""
        if isinstance(keyframe.stems, tuple):
            return keyframe.stems
        if keyframe.time_s in self._unmapped:
            return self._unmapped[keyframe.time_s]
        position = keyframe.pose.motion.position
        self.census.add(keyframe.stems, position)
        sightings = self._measures.sightings(keyframe.stems, position, keyframe.final)
        self.lidars = self._beams.report() or self.lidars
        self._unmapped = {keyframe.time_s: sightings} if keyframe.final else {}
        return sightings

    def note_mapped(self, keyframe: Keyframe) -> None:
        """The map has taken the round. One that fails before that is offered again."""
        self._unmapped = {}
        self._final_s = keyframe.time_s if self._is_newly_final(keyframe) else None

    def _is_newly_final(self, keyframe: Keyframe) -> bool:
        return keyframe.final and keyframe.time_s != self._final_s
