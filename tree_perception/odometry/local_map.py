"""What a scan is registered against: the stems and the ground near the machine, in odom."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from tree_perception.core.algebra import marked_rows
from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.poses import UP, rotation_between, rotation_from_vector
from tree_perception.core.motion import Motion
from tree_perception.ground.planarized import Planarized
from tree_perception.ground.planes import REACH_M, ZZ, GroundPlanes
from tree_perception.ground.saf import solid_angle_tin
from tree_perception.ground.tin import Tin
from tree_perception.ground.view import hidden_over, view_floor
from tree_perception.sensors.lidar.sweep import Returns, Sweep, place
from tree_perception.sensors.lidar.viewpoints import Look, Viewpoints
from tree_perception.settings import Settings
from tree_perception.stems.lean import STAND_LEAN, excess_lean
from tree_perception.stems.records import Landmarks
from tree_perception.stems.rld import density_peaks
from tree_perception.stems.shape import LEAN_X, LEAN_Y
from tree_perception.stems.sweeps.rays import NEAR, ON, THROUGH
from tree_perception.stems.sweeps.seeds import Leftover
from tree_perception.stems.sweeps.tracks import StemTracks
from tree_perception.stems.sweeps.twins import regroup

_CUT_HIDDEN_M = 1.5  # above the ground, up to which the view may begin without the cut's top following it
_POOLED_SWEEPS, _MANY_STEMS = 5, 20
_LEAST_RAYS = 4  # for a stem to have a say
_RIGHTING, _MOST_RIGHTING = 0.1, 0.002  # share of the excess lean taken out at a time, and at most, in rad


@dataclass(frozen=True)
class View:
    """A sweep held against the stems of the local map."""

    sweep: Sweep
    stems: Ints
    tallies: Floats
    pairs: Ints


class LocalMap:
    """Its size, and so the cost of a scan, does not grow with the drive."""

    def __init__(self, settings: Settings, room: Floats | None = None) -> None:
        self._settings = settings
        self.ground, self.stems = GroundPlanes(), StemTracks(settings.tracking, room)
        self.tin = Tin(np.zeros((0, 3)))  # the latest, about the sensor as it was
        self._tin_origin: Floats = np.zeros(3)
        self._plane: Floats = np.zeros(3)  # of the ground around it there, as `ViewFloor.plane`
        self._leftovers: deque[tuple[Leftover, Floats]] = deque(maxlen=2 * _POOLED_SWEEPS)  # with their heights
        self._searches = 0
        self.usual_refuting = 0.15  # stems that a registered sweep refutes, for each one that it bears out

    def view(self, sweep: Sweep) -> View:
        """See what a sweep says about each stem."""
        stems = self.stems.alive()
        return View(sweep, stems, *self.stems.tally(sweep, stems))

    def verdicts(self, view: View) -> tuple[int, int]:
        """On how many of the usable stems the rays end, and how many they refute."""
        on, near, through = view.tallies[self.stems.solid(view.stems)][:, [ON, NEAR, THROUGH]].T
        agrees = on > through + near / 2
        return int(np.sum(agrees & (on >= _LEAST_RAYS))), int(np.sum(~agrees & (through + near >= 2 * _LEAST_RAYS)))

    def check(self, view: View) -> None:
        """Note which stems are still there, and learn nothing else."""
        self.stems.check(view.stems, view.tallies)

    def learn(self, view: View, look: Look) -> Floats:
        """Refine the known stems and ground. Returns the heights of the returns above the ground as it was."""
        agreeing, refuting = self.verdicts(view)
        self.usual_refuting += (refuting / max(agreeing, 1) - self.usual_refuting) / 4
        left = np.ones(len(view.sweep.points), bool)
        left[view.pairs[self.stems.solid(view.stems)[view.pairs[:, 0]], 1]] = False
        self._leftovers.append((Leftover(view.sweep, look, left), heights := self.ground.learn(view.sweep)))
        self.stems.learn(view.sweep, look, view.stems, view.tallies, view.pairs)
        return heights

    def landmarks(self) -> Landmarks:
        """The stems that registration relies on."""
        return self.stems.landmarks(self.ground)

    def right(self, motion: Motion, stand_lean: float = STAND_LEAN) -> Motion:
        """Turn the map a little towards level if it has drifted, and return `motion` turned with it."""
        stems = self.stems.usable()
        if (lean := excess_lean(self.stems.shapes[stems][:, [LEAN_X, LEAN_Y]], stand_lean)) is None:
            return motion
        return self.tilt(motion, lean * min(_RIGHTING, _MOST_RIGHTING / np.linalg.norm(lean)))

    def tilt(self, motion: Motion, lean: Floats) -> Motion:
        """Turn the map about the sensor so that a line of `lean` (2,) stands upright, and `motion` with it.

        The sweeps that wait for a search stay as they are: so small a turn moves a return millimetres off its stem.
        """
        self.stems.tilt(lean, motion.position)
        self.ground.tilt(lean, motion.position)
        return replace(motion, rotation=rotation_between(np.append(lean, 1), UP) @ motion.rotation)

    def undo_drift(self, motion: Motion, lean: Floats) -> Motion:
        """`tilt`, for a lean that odometry has gained.

        It drifts about axes that lie in the ground. On a side slope its pitch therefore turns the heading too.
        """
        heading_rad = self._plane[0] * lean[1] - self._plane[1] * lean[0]
        motion = self.tilt(motion, lean)
        self.stems.turn(heading_rad, motion.position)
        return replace(motion, rotation=rotation_from_vector(heading_rad * UP) @ motion.rotation)

    def find_ground(self, sweep: Sweep) -> None:
        """Extend the ground by the SAF TIN of a keyframe."""
        floor = view_floor(sweep)
        over_ground, under_view = floor.split(sweep, REACH_M + 2)
        self.tin, self._tin_origin = solid_angle_tin(over_ground, self._settings.ground), sweep.position
        self._plane = floor.plane
        self.ground.start_from(self.tin, sweep.position)
        self.ground.assume(under_view, floor.plane[:2], sweep.position)

    def planarized(self, sweep: Sweep, heights: Floats, look: Look) -> Planarized:
        """`sweep` and its `heights`, with the ground as it is known now."""
        planes, corner = self.ground.window.cells[..., :ZZ].copy(), self.ground.window.corner
        return Planarized(sweep, heights, self.tin, self._tin_origin, planes, corner, look)

    def tend_stems(self, position: Floats, has_learnt: bool) -> None:
        """Drop the stems that have failed or lie behind. If it `has_learnt` from a sweep, regroup and seek them too."""
        if has_learnt:
            self.stems.adapt_noise()
            regroup(self.stems)
        self.stems.drop(self.stems.failed())
        self.stems.drop(self.stems.distant(position))
        if has_learnt and self.search_is_due:
            self.find_stems()

    @property
    def search_is_due(self) -> bool:
        """A stem far off or behind foliage has too few returns in one sweep, so while many are known, several wait."""
        return len(self._leftovers) >= _POOLED_SWEEPS or len(self.stems.alive()) < _MANY_STEMS or self._searches <= 2

    def find_stems(self) -> None:
        """Begin new stems at the density peaks of the cut of the sweeps learnt since the last time.

        The returns of known stems are left out, or a twin would share its neighbour's peak for ever.
        """
        pool = list(self._leftovers)
        self._leftovers.clear()
        self._searches += 1
        here, rld, cuts = pool[-1][0].sweep.position[:2], self._settings.rld, []
        for (sweep, _, left), heights in pool:
            hidden_m, shift = hidden_over(sweep, self._plane_under(sweep.position)), sweep.position[:2] - here
            cuts.append(_cut(sweep.points, left, heights, hidden_m, float(rld.low_m), float(rld.high_m), shift))
        self.stems.start([some for some, _ in pool], density_peaks(np.hstack(cuts).T, rld).xy + here, self.ground)
        self.stems.look_for_walls([(some.sweep, heights) for some, heights in pool])

    def _plane_under(self, position: Floats) -> Floats:
        """The latest TIN's general plane, measured from another place."""
        (a, b, c), (x, y, z) = self._plane.tolist(), (position - self._tin_origin).tolist()
        return np.array([a, b, c + a * x + b * y - z])


@kernel
def _cut(points: Floats, left: Mask, heights: Floats, hidden: Floats, low: float, high: float, shift: Floats) -> Floats:
    """Rows of x and y of the returns `left` in the cut, whose top rises where the view begins high above the ground."""
    inside, rows = np.empty(len(points), np.bool_), np.empty(len(points) + 1, np.uint32)
    for n in range(len(points)):
        inside[n] = left[n] & (heights[n] > low) & (heights[n] < high + max(hidden[n] - _CUT_HIDDEN_M, 0.0))
    cut = np.empty((2, marked_rows(inside, len(points), 0, rows, 0)))
    for k in range(cut.shape[1]):
        cut[0, k], cut[1, k] = points[rows[k], 0] + shift[0], points[rows[k], 1] + shift[1]
    return cut


def map_of_one_scan(returns: Returns, motion: Motion, settings: Settings, room: Floats | None = None) -> LocalMap:
    """A local map begun from one scan. It takes the `room_for_returns` of one that is done with."""
    local, sweep = LocalMap(settings, room), place(returns, motion)
    local.find_ground(sweep)
    local.learn(local.view(sweep), Viewpoints().add(sweep))
    local.find_stems()
    return local
