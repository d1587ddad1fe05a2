"""What stands in the way above the highest step: stems, walls, hedges, vehicles and log piles.

Few such things stop every ray in every cell. Rays pass through windows, between logs and along the face of a wall. But
each has a face that lets next to nothing through, which open brush has not, and the rest of it joins that face.
"""

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.compiled import kernel, step
from tree_perception.mapping.terrain import CROSSED, ENDED, LAYERS

_SOLID_SHARE, _LEAST_RAYS = 0.8, 8.0  # that end in one layer of a cell that is solid by itself
_FACE_SHARE, _FACE_CELLS = 0.7, 3  # likewise for a face, which is wider than a stem; its cells pool their rays
_PART_SHARE, _PART_CELLS = 0.08, 6  # for the rest of a thing, and how far from a face that reaches
_PRIOR_RAYS = 2.0  # that are taken to have crossed, so that a stray return is no share


@step
def stopped_share(cells: Floats, i: int, j: int) -> float:
    """The greatest share of rays that a layer above the highest step has stopped in a cell."""
    share = 0.0
    for layer in range(1, LAYERS):
        ended = cells[i, j, ENDED + layer]
        share = max(share, ended / (ended + cells[i, j, CROSSED + layer] + _PRIOR_RAYS))
    return share


@kernel
def solid_cells(cells: Floats) -> Mask:
    """Which of the terrain's `cells` hold something that the machine cannot drive through."""
    rows, columns = cells.shape[:2]
    solid, on_face = np.zeros((rows, columns), np.bool_), np.zeros((rows, columns), np.float32)
    for i in range(rows):
        for j in range(columns):
            for layer in range(1, LAYERS):
                ended = cells[i, j, ENDED + layer]
                rays = ended + cells[i, j, CROSSED + layer]
                solid[i, j] |= ended >= max(_SOLID_SHARE * rays, _LEAST_RAYS)
                on_face[i, j] += ended if ended > _FACE_SHARE * rays else 0.0
    return solid | _joined(cells, on_face)


@step
def _is_face(on_face: Floats, i: int, j: int) -> bool:
    count, rays = 0, 0.0
    for a in range(i - 1, i + 2):
        for b in range(j - 1, j + 2):
            count, rays = count + (on_face[a, b] > 0), rays + on_face[a, b]
    return count >= _FACE_CELLS and rays >= _LEAST_RAYS


@kernel
def _joined(cells: Floats, on_face: Floats) -> Mask:
    """The faces, and the cells that stop some rays and are joined to one, breadth first."""
    rows, columns = on_face.shape
    joined, queue, count = np.zeros((rows, columns), np.bool_), np.empty((rows * columns, 3), np.int32), 0
    for i in range(1, rows - 1):
        for j in range(1, columns - 1):
            if on_face[i, j] > 0 and _is_face(on_face, i, j):
                joined[i, j], queue[count, 0], queue[count, 1], queue[count, 2] = True, i, j, 0
                count += 1
    done = 0
    while done < count and queue[done, 2] < _PART_CELLS:
        i, j, steps = queue[done, 0], queue[done, 1], queue[done, 2]
        done += 1
        for a in range(max(i - 1, 0), min(i + 2, rows)):
            for b in range(max(j - 1, 0), min(j + 2, columns)):
                if not joined[a, b] and stopped_share(cells, a, b) >= _PART_SHARE:
                    joined[a, b], queue[count, 0], queue[count, 1], queue[count, 2] = True, a, b, steps + 1
                    count += 1
    return joined
