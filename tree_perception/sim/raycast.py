"""First-return laser ranging through a World: beam width, porous foliage and ground cover."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel, step
from tree_perception.sim.world import FOLIAGE, NO_TREE, ROCK, ROD, STEM, TERRAIN_CELL_M, World

GROUND, NOTHING = 4, -1
BLIND_M = 0.3
RAYS_PER_TASK = 20_000
BALL_CELL_M = 0.2
NO_PARTS = np.zeros((0, 12))


@dataclass(frozen=True)
class Hits:
    """What each ray met."""

    ranges_m: Floats
    kinds: Ints  # of primitive, or GROUND or NOTHING
    owners: Ints  # the tree's id, or NO_TREE


class _Cells:
    """Primitives, indexed in cubes with a side of one. They may later move sideways by `slack`."""

    def __init__(self, parts: Floats, slack: float = 0.0) -> None:
        a, b = parts[:, 1:4], parts[:, 4:7]
        pad = parts[:, 7:8] * 1.05 + np.array([0.06 + slack, 0.06 + slack, 0.06], parts.dtype)
        low, high = np.minimum(a, b) - pad, np.maximum(a, b) + pad
        corner = low.min(0).astype(float) if len(low) else np.zeros(3)
        first, last = (low - corner).astype(np.int64), (high - corner).astype(np.int64)
        shape = last.max(0, initial=0) + 1
        # A counting sort: count each cell's parts, then fill its slots from the end, which leaves the starts.
        starts = np.zeros(shape.prod() + 1, np.int32)
        _deal(first, last, shape, starts, np.zeros(0, np.int32))
        np.cumsum(starts, out=starts)
        items = np.zeros(starts[-1], np.int32)
        _deal(first, last, shape, starts, items)
        self._parts, self._index = parts, (corner, shape, starts, items)

    def stop(
        self,
        origins: Floats,
        rays: Floats,
        ray_id: int,
        divergence: float,
        moving: Floats,
        standing: Mask,
        hits: Hits,
    ) -> None:
        """Shorten `hits` to the nearest of these primitives or of the `moving` ones."""
        found = hits.ranges_m, hits.kinds, hits.owners
        _stop_at_parts(origins, rays, ray_id, divergence, self._parts, moving, standing, *self._index, *found)


class Caster:
    """Follows rays through a world. Clear an entry of `standing` to fell that tree; `parts` may move by `slack_m`."""

    def __init__(
        self, world: World, divergence: float = 0.003, ground_cover_m: float = 0.25, slack_m: float = 0.0
    ) -> None:
        self.world, self.divergence, self.ground_cover_m = world, float(divergence), float(ground_cover_m)
        self.parts = np.vstack([NO_PARTS, *world.parts])
        self.standing = np.ones(len(world.trees) + 1, np.bool_)  # the last entry serves NO_TREE
        self._cells, self._balls = _Cells(self.parts, slack_m), None
        if world.balls:  # too many for cells of a metre, so they are kept enlarged
            balls = np.vstack(world.balls)
            balls[:, 1:8] /= BALL_CELL_M
            self._balls = _Cells(balls)

    def cast(self, origins: Floats, rays: Floats, max_range_m: float, seed: int, moving: Floats = NO_PARTS) -> Hits:
        """Follow (n, 3) unit rays. `moving` holds primitives that are there for these rays only."""
        origins, rays = np.array(origins, float, order="C"), np.array(rays, float, order="C")
        hits = Hits(np.full(len(rays), float(max_range_m)), np.full(len(rays), NOTHING), np.full(len(rays), NO_TREE))
        terrain = self.world.terrain, self.world.origin, self.ground_cover_m

        def follow(first: int) -> None:
            some, ray_id = slice(first, first + RAYS_PER_TASK), seed * 2**28 + first
            part = Hits(hits.ranges_m[some], hits.kinds[some], hits.owners[some])
            _stop_at_ground(origins[some], rays[some], ray_id, *terrain, part.ranges_m, part.kinds)
            self._cells.stop(origins[some], rays[some], ray_id, self.divergence, moving, self.standing, part)
            if self._balls:
                self._stop_at_balls(self._balls, origins[some], rays[some], ray_id, part)

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(follow, range(0, len(rays), RAYS_PER_TASK)))
        return hits

    def with_moving(self, hits: Hits, origins: Floats, rays: Floats, seed: int, moving: Floats) -> Hits:
        """What the rays of an earlier `cast` meet, once these primitives have come before what they met then."""
        hits = Hits(hits.ranges_m.copy(), hits.kinds.copy(), hits.owners.copy())
        _Cells(NO_PARTS).stop(origins, rays, seed * 2**28, self.divergence, moving, self.standing, hits)
        return hits

    def _stop_at_balls(self, balls: _Cells, origins: Floats, rays: Floats, first_id: int, hits: Hits) -> None:
        enlarged = Hits(hits.ranges_m / BALL_CELL_M, np.full(len(rays), NOTHING), hits.owners)
        balls.stop(origins / BALL_CELL_M, rays, first_id, 0.0, NO_PARTS.astype(np.float32), self.standing, enlarged)
        met = enlarged.kinds != NOTHING
        hits.ranges_m[met] = enlarged.ranges_m[met] * BALL_CELL_M
        hits.kinds[met] = np.where(enlarged.kinds[met] == ROCK, STEM, FOLIAGE)


def reflectance(kinds: Ints, rng: Generator) -> Floats:
    """Return strength from 0 to 1: bark is brighter than foliage, with much overlap."""
    mean = np.select([kinds == STEM, kinds == FOLIAGE, kinds == ROD], [0.55, 0.25, 0.3], 0.4)
    return np.clip(rng.normal(mean, 0.12), 0.01, 1)


@kernel
def _deal(first: Ints, last: Ints, shape: Ints, ends: Ints, items: Ints) -> None:
    for part in range(len(first) - 1, -1, -1):
        for i in range(first[part, 0], last[part, 0] + 1):
            for j in range(first[part, 1], last[part, 1] + 1):
                for k in range(first[part, 2], last[part, 2] + 1):
                    cell = (i * shape[1] + j) * shape[2] + k
                    if len(items):
                        ends[cell] -= 1
                        items[ends[cell]] = part
                    else:
                        ends[cell] += 1


@step
def _uniform(ray_id: int, salt: int) -> float:
    """The same draw for the same ray and primitive, so that cells and threads agree (SplitMix64)."""
    x = np.uint64(ray_id) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(salt) * np.uint64(0xD1B54A32D192ED03)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.float64(x >> np.uint64(11)) + 0.5) / 2.0**53


Vector = tuple[float, float, float]


@step
def _range_to(parts: Floats, n: int, origin: Vector, ray: Vector, divergence: float, draw: float) -> float:
    """Where the ray meets primitive `n`, or infinity."""
    kind, radius, (dx, dy, dz) = parts[n, 0], parts[n, 7], ray
    x, y, z = origin[0] - parts[n, 1], origin[1] - parts[n, 2], origin[2] - parts[n, 3]
    along = -(x * dx + y * dy + z * dz)
    if kind >= FOLIAGE:  # a ball
        half = radius * radius - (x * x + y * y + z * z - along * along)
        if half <= 0:
            return np.inf
        half = math.sqrt(half)
        depth = 0.0 if kind == ROCK else -math.log(draw) / parts[n, 8]
        return along - half + depth if depth < 2 * half else np.inf
    ex, ey, ez = parts[n, 4] - parts[n, 1], parts[n, 5] - parts[n, 2], parts[n, 6] - parts[n, 3]
    beam = min(0.5 * divergence * abs(along), 0.06) * draw  # a grazing beam still gives a return
    if kind == ROD:
        ee, ed, eo = ex * ex + ey * ey + ez * ez, ex * dx + ey * dy + ez * dz, ex * x + ey * y + ez * z
        s = min(max((eo + ed * along) / max(ee - ed * ed, 1e-9), 0.0), 1.0)
        t = along + s * ed
        miss = (x + t * dx - s * ex) ** 2 + (y + t * dy - s * ey) ** 2 + (z + t * dz - s * ez) ** 2
        return t - math.sqrt(max(radius * radius - miss, 0.0)) if miss < (radius + 0.5 * beam) ** 2 else np.inf
    # Shear the stem upright and squeeze its oval round: it is then a cone.
    c, s, ovality = math.cos(parts[n, 11]), math.sin(parts[n, 11]), parts[n, 10]
    x, y, vx, vy = x - z * ex / ez, y - z * ey / ez, dx - dz * ex / ez, dy - dz * ey / ez
    x, y = (c * x + s * y) / (1 + ovality), (c * y - s * x) / (1 - ovality)
    vx, vy = (c * vx + s * vy) / (1 + ovality), (c * vy - s * vx) / (1 - ovality)
    taper = (parts[n, 8] - radius) / ez
    r, dr = radius + taper * z, taper * dz
    qa, qb, qc = vx * vx + vy * vy - dr * dr, x * vx + y * vy - r * dr, x * x + y * y - r * r
    if qa <= 0:
        return np.inf
    t = (-qb - math.sqrt(max(qb * qb - qa * qc, 0.0))) / qa
    if (x + t * vx) ** 2 + (y + t * vy) ** 2 > (r + t * dr + beam + 1e-6) ** 2:
        return np.inf
    return t if 0 <= z + t * dz <= ez else np.inf


@kernel
def _stop_at_ground(
    origins: Floats,
    rays: Floats,
    first_id: int,
    terrain: Floats,
    corner: Floats,
    cover_m: float,
    ranges: Floats,
    kinds: Ints,
) -> None:
    """March each ray until it is under the terrain, or under the grass that stops half of the rays early."""
    for r in range(len(rays)):
        lift = cover_m * max(0.0, 2 * _uniform(first_id + r, np.int64(2**40)) - 1) ** 2  # type: ignore[arg-type]
        t, before, was_clear = 0.0, 0.0, 0.0
        while t < ranges[r]:
            x = (origins[r, 0] + t * rays[r, 0] - corner[0]) / TERRAIN_CELL_M
            y = (origins[r, 1] + t * rays[r, 1] - corner[1]) / TERRAIN_CELL_M
            if not (0 <= x < terrain.shape[0] - 1 and 0 <= y < terrain.shape[1] - 1):
                t += 0.5
                continue
            i, j = int(x), int(y)
            x, y = x - i, y - j
            z = (terrain[i, j] * (1 - y) + terrain[i, j + 1] * y) * (1 - x)
            z += (terrain[i + 1, j] * (1 - y) + terrain[i + 1, j + 1] * y) * x
            clear = origins[r, 2] + t * rays[r, 2] - z - lift
            if clear < 0:
                if was_clear > 0:
                    ranges[r], kinds[r] = before + (t - before) * was_clear / (was_clear - clear), GROUND
                break
            before, was_clear = t, clear
            t += max(0.15, 0.7 * clear)


@step
def _leaving(cell: int, way: float, cells: int) -> bool:
    return cell < 0 if way < 0 else cell >= cells


@kernel
def _stop_at_parts(
    origins: Floats,
    rays: Floats,
    first_id: int,
    divergence: float,
    parts: Floats,
    moving: Floats,
    standing: Mask,
    low: Floats,
    shape: Ints,
    starts: Ints,
    items: Ints,
    ranges: Floats,
    kinds: Ints,
    owners: Ints,
) -> None:
    """Walk each ray from cell to cell, and shorten it to the nearest primitive."""
    for r in range(len(rays)):
        origin = origins[r, 0], origins[r, 1], origins[r, 2]
        dx, dy, dz = rays[r, 0] + 1e-12, rays[r, 1] + 1e-12, rays[r, 2] + 1e-12
        for n in range(len(moving)):
            draw = _uniform(first_id + r, n) if moving[n, 0] == FOLIAGE else 0.5  # one depth for all would be a shell
            t = _range_to(moving, n, origin, (dx, dy, dz), divergence, draw)
            if BLIND_M < t < ranges[r]:
                ranges[r], kinds[r] = t, ROD
        x, y, z = origin[0] - low[0], origin[1] - low[1], origin[2] - low[2]
        i, j, k = math.floor(x), math.floor(y), math.floor(z)
        ti, tj, tk = (i + (dx > 0) - x) / dx, (j + (dy > 0) - y) / dy, (k + (dz > 0) - z) / dz
        entered = 0.0
        while entered < ranges[r]:
            if 0 <= i < shape[0] and 0 <= j < shape[1] and 0 <= k < shape[2]:
                cell = (i * shape[1] + j) * shape[2] + k
                for slot in range(starts[cell], starts[cell + 1]):
                    n = np.int64(items[slot])  # type: ignore[assignment]
                    if standing[int(parts[n, 9])]:
                        t = _range_to(parts, n, origin, (dx, dy, dz), divergence, _uniform(first_id + r, n))
                        if BLIND_M < t < ranges[r]:
                            ranges[r], kinds[r], owners[r] = t, int(parts[n, 0]), int(parts[n, 9])
            elif _leaving(i, dx, shape[0]) or _leaving(j, dy, shape[1]) or _leaving(k, dz, shape[2]):
                break
            if ti <= tj and ti <= tk:
                entered, i, ti = ti, i + (1 if dx > 0 else -1), ti + 1 / abs(dx)
            elif tj <= tk:
                entered, j, tj = tj, j + (1 if dy > 0 else -1), tj + 1 / abs(dy)
            else:
                entered, k, tk = tk, k + (1 if dz > 0 else -1), tk + 1 / abs(dz)
