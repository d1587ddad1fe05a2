"""The top of each stem, where a lidar that looks high enough has seen it: a tree's height, or the end of a pole.

A ray into the sky leaves no return. So the air above a top counts as seen where the lidar is known to send rays, and
few of them have ended on something nearer.
"""

import math
from collections import Counter

import numpy as np

from tree_perception.core.algebra import angle_of
from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel, step
from tree_perception.core.motion import Motion
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.mapping.tree import landmarks_of
from tree_perception.mapping.trees import TreeMap
from tree_perception.sensors.lidar.sweep import Returns, Sweep, place, rays_towards
from tree_perception.stems.records import Landmarks

_REACH_M, _STRIDE_M = 22.0, 1.0  # of the trees that are looked at, and of travel between two looks
_LAYER_M, _LAYERS, _FIRST_LAYER = 0.5, 90, 4
_AZIMUTHS, _SINES = 36, 40  # cells of the view, in the sensor's frame
_COLUMN_M, _COLUMN_PER_M, _RING_M = 0.4, 0.025, 1.0  # the column widens, as the lean is that of the lowest part
_BARK_M = 0.12  # outside a stem's radius, for a pole's returns to be its own
_CLEAR_LAYERS = 3  # above the top, that must have been seen to be empty
_MOST_BLOCKED, _MOST_SHADED = 0.5, 0.3  # of the rays towards a layer, and towards the stem in it, for a look to count
_LEAST_SLENDERNESS = 30  # height over DBH. A stem that seems to end lower without being blunt goes on unseen
_LEAST_RAYS = 25  # through each of those layers, so that a leading shoot would hardly have been missed
_MOST_BRANCHING, _LEAST_BLUNT = 0.25, 0.35  # of a pole: layers with returns off its axis, and its girth at the top
_CROWN_FROM, _CROWN_LAYERS = 5, 3  # the layer above walls; and how many a crown fills, which a sign or a lamp does not

# For each layer: returns on the stem, elsewhere in the column, and in the ring around that; the highest in the column;
# and from the looks with a free view, the rays sent at the column and the returns on the stem.
STEM, COLUMN, RING, HIGHEST, RAYS, STRUCK = range(6)
_UNSEEN = np.zeros((_LAYERS, 6), np.float32)


class Tops:
    """What is known of the columns above the trees near the machine."""

    def __init__(self) -> None:
        self._returns: dict[int, Floats] = {}  # by lidar: those that each cell of its view has given in all looks
        self._looks: Counter[int] = Counter()
        self._columns: dict[int, Floats] = {}  # by tree
        self._looked_from: dict[int, Floats] = {}

    def judge(self, trees: TreeMap, sweep: Sweep, rotation: Floats) -> None:
        """Add a keyframe, whose sensor had `rotation`, and give the trees the tops that have become certain."""
        if math.dist(sweep.position, self._looked_from.get(sweep.lidar, (np.inf,) * 3)) < _STRIDE_M:
            return
        self._looked_from[sweep.lidar], rotation = sweep.position, np.ascontiguousarray(rotation)
        self._returns[sweep.lidar] = self._returns.get(sweep.lidar, 0) + _count_rays(sweep.points, rotation)
        self._looks[sweep.lidar] += 1
        # The mean, since a lidar that does not repeat itself fills a cell in one sweep and leaves it out in the next.
        rays, live = self._returns[sweep.lidar] / self._looks[sweep.lidar], trees.live()
        self._columns = {tree.id: self._columns.get(tree.id, _UNSEEN) for tree, _ in live}
        here = sweep.position[:2].tolist()
        near = [(tree, seen) for tree, seen in live if math.dist(seen.centre.tolist()[:2], here) < _REACH_M]
        if not near:
            return
        marks, columns = landmarks_of([seen for _, seen in near]), np.array([self._columns[t.id] for t, _ in near])
        _look(sweep, rotation, _sent(rays), marks.centres - sweep.position, marks.leans, marks.radii_m, columns)
        tops = _tops(columns, marks.radii_m).tolist()
        for k, ((tree, seen), column, (height_m, pole)) in enumerate(zip(near, columns, tops, strict=True)):
            self._columns[tree.id], known_m = column, tree.fate.height_m
            if seen.like_post and np.count_nonzero(column[_CROWN_FROM:, RING] > 1) >= _CROWN_LAYERS:
                trees.set_fate(tree, crowned=True)
            if height_m > max(seen.seen_to_m - _LAYER_M, 0) and (pole or _is_own_top(k, height_m, marks)):
                trees.set_fate(tree, height_m=height_m, pole=bool(pole))
            elif known_m and (height_m or _goes_on(column, known_m) or seen.seen_to_m > known_m + _LAYER_M):
                trees.set_fate(tree, height_m=None, pole=False)


def warm_up() -> None:
    """Compile or load what would otherwise wait for the first tree."""
    sweep = place(Returns(np.ones((2, 4), np.float32), 0.0), Motion(np.eye(3)))
    radii, columns = np.ones(1), np.zeros((1, _LAYERS, 6), np.float32)
    _look(sweep, np.eye(3), np.zeros((_AZIMUTHS, _SINES)), np.ones((1, 3)), np.zeros((1, 2)), radii, columns)
    _tops(columns, radii)


def _is_own_top(k: int, height_m: float, marks: Landmarks) -> bool:
    """Whether stem `k` can have tapered to this top, and no other that is as thick reaches into its column there."""
    axes = marks.centres[:, :2] + (height_m - BREAST_HEIGHT_M) * marks.leans
    beside = np.linalg.norm(axes - axes[k], axis=1) < 2 * (_COLUMN_M + _COLUMN_PER_M * height_m)
    rivals = np.count_nonzero(beside & (marks.radii_m >= marks.radii_m[k])) - 1
    return height_m >= _LEAST_SLENDERNESS * 2 * marks.radii_m[k] and not rivals


def _goes_on(column: Floats, height_m: float) -> bool:
    return column[int(height_m / _LAYER_M) + 2 :, : COLUMN + 1].sum() > 2


def _sent(returns: Floats) -> Floats:
    """The rays in each cell of the view. Few cells of the sky are ever full, but a lidar's rows are alike all round.

    A cell is in the view if returns have come from above and below it: one at the edge is only partly swept.
    """
    seen = returns + np.roll(returns, 1, axis=0) + np.roll(returns, -1, axis=0) > 0
    between = np.zeros_like(seen)
    between[:, 1:-1] = (np.cumsum(seen, axis=1)[:, :-2] > 0) & (np.cumsum(seen[:, ::-1], axis=1)[:, -3::-1] > 0)
    columns = returns.sum(axis=1) > 0.1 * returns.sum(axis=1).max()
    inside = columns & np.roll(columns, 1) & np.roll(columns, -1)
    return between * np.outer(inside, returns.max(axis=0))


@step
def _cell(rotation: Floats, x: float, y: float, z: float) -> tuple[int, int]:
    """The cell of the sensor's view that holds a direction along the axes of odom."""
    ahead = rotation[0, 0] * x + rotation[1, 0] * y + rotation[2, 0] * z
    left = rotation[0, 1] * x + rotation[1, 1] * y + rotation[2, 1] * z
    sine = (rotation[0, 2] * x + rotation[1, 2] * y + rotation[2, 2] * z) / math.sqrt(x * x + y * y + z * z + 1e-9)
    turn = angle_of(left, ahead) / math.tau + 0.5
    return min(int(turn * _AZIMUTHS), _AZIMUTHS - 1), min(int((sine + 1) / 2 * _SINES), _SINES - 1)


@kernel
def _count_rays(points: Floats, rotation: Floats) -> Floats:
    counts, stride = np.zeros((_AZIMUTHS, _SINES)), 7
    for n in range(0, len(points), stride):
        counts[_cell(rotation, points[n, 0], points[n, 1], points[n, 2])] += stride
    return counts


@kernel
def _look(
    sweep: Sweep, rotation: Floats, rays: Floats, centres: Floats, leans: Floats, radii: Floats, columns: Floats
) -> None:
    points, blocked, shaded, struck = sweep.points, np.zeros(_LAYERS), np.zeros(_LAYERS), np.zeros(_LAYERS)
    for k in range(len(centres)):
        x, y, foot = centres[k, 0], centres[k, 1], centres[k, 2] - BREAST_HEIGHT_M
        distance, top = math.sqrt(x * x + y * y), _FIRST_LAYER
        for layer in range(_LAYERS):
            i, j = _cell(rotation, x, y, foot + (layer + 0.5) * _LAYER_M)
            top = layer if rays[i, j] > 0 else top
            blocked[layer] = shaded[layer] = struck[layer] = 0.0
        reached = 0.0
        for layer in range(max(top - _CLEAR_LAYERS + 1, 0), _LAYERS):
            reached += columns[k, layer, HIGHEST]
        if reached > 0:  # it is known to go on out of this view
            continue
        rise = (top + 1) * _LAYER_M
        reach = _COLUMN_M + _RING_M + rise * (_COLUMN_PER_M + math.hypot(leans[k, 0], leans[k, 1]) / 2)
        first, last = rays_towards(sweep, x + leans[k, 0] * rise / 2, y + leans[k, 1] * rise / 2, reach)
        for row in range(first, last):
            n = row if row < len(points) else row - len(points)
            height = points[n, 2] - foot
            if height < _FIRST_LAYER * _LAYER_M:
                continue
            dx = points[n, 0] - x - leans[k, 0] * (height - BREAST_HEIGHT_M)
            dy = points[n, 1] - y - leans[k, 1] * (height - BREAST_HEIGHT_M)
            apart, width = math.sqrt(dx * dx + dy * dy), _COLUMN_M + _COLUMN_PER_M * height
            layer = min(int(height / _LAYER_M), _LAYERS - 1)
            if apart < width:
                columns[k, layer, STEM if apart < radii[k] + _BARK_M else COLUMN] += 1
                columns[k, layer, HIGHEST] = max(columns[k, layer, HIGHEST], height)
                struck[layer] += apart < radii[k] + _BARK_M
                continue
            columns[k, layer, RING] += apart < width + _RING_M
            share = (points[n, 0] * x + points[n, 1] * y) / (distance * distance)  # of the way to the column
            height = points[n, 2] / max(share, 1e-3) - foot
            if 0 < share < 1 and 0 < height < _LAYERS * _LAYER_M:
                dx = points[n, 0] / share - x - leans[k, 0] * (height - BREAST_HEIGHT_M)
                dy = points[n, 1] / share - y - leans[k, 1] * (height - BREAST_HEIGHT_M)
                aside = abs(dx * y - dy * x) / distance
                blocked[int(height / _LAYER_M)] += aside < _COLUMN_M + _COLUMN_PER_M * height
                shaded[int(height / _LAYER_M)] += aside < radii[k] + _BARK_M
        for layer in range(_FIRST_LAYER, top + 1):
            height = (layer + 0.5) * _LAYER_M
            swept = rays[_cell(rotation, x, y, foot + height)]
            width = _COLUMN_M + _COLUMN_PER_M * height
            angle = 2 * width * _LAYER_M * distance / (distance * distance + (foot + height) ** 2) ** 1.5
            sent = swept * angle * _AZIMUTHS * _SINES / (4 * math.pi)
            at_stem = sent * (radii[k] + _BARK_M) / width  # one thin thing in front can hide a whole stem
            if blocked[layer] <= _MOST_BLOCKED * sent and shaded[layer] <= _MOST_SHADED * at_stem:
                columns[k, layer, RAYS] += sent - blocked[layer]
                columns[k, layer, STRUCK] += struck[layer]


@kernel
def _tops(columns: Floats, radii: Floats) -> Floats:
    """Rows of height, zero where it is not certain, and whether that is a pole's: bare, and thick up to its end."""
    tops = np.zeros((len(columns), 2))
    for k in range(len(columns)):
        top = _LAYERS - 1
        while top >= _FIRST_LAYER and columns[k, top, HIGHEST] == 0:
            top -= 1
        clear = _FIRST_LAYER < top < _LAYERS - _CLEAR_LAYERS
        for layer in range(top + 1, top + 1 + _CLEAR_LAYERS if clear else 0):
            clear &= columns[k, layer, RAYS] >= _LEAST_RAYS and columns[k, layer, RING] == 0
        # A neighbour's branch may reach in above a lower tree, so the top must rest on something.
        if not (clear and columns[k, top - 1, HIGHEST] + columns[k, top - 2, HIGHEST] > 0):
            continue
        layers = branching = 0
        for layer in range(max(top // 2, _FIRST_LAYER), top + 1):
            layers += 1
            branching += columns[k, layer, COLUMN] + columns[k, layer, RING] > 0.1 * columns[k, layer, STEM]
        filled = radii[k] / (_COLUMN_M + _COLUMN_PER_M * top * _LAYER_M)
        blunt = columns[k, top - 1, STRUCK] > _LEAST_BLUNT * filled * max(columns[k, top - 1, RAYS], _LEAST_RAYS)
        tops[k, 0], tops[k, 1] = columns[k, top, HIGHEST], blunt and branching <= max(_MOST_BRANCHING * layers, 1)
    return tops
