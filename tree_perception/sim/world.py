"""A forest stand as terrain plus primitives, with the true measurements of every tree."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats
from tree_perception.core.records import BREAST_HEIGHT_M, StemSection, Tree

STEM, ROD, FOLIAGE, ROCK = range(4)
TERRAIN_CELL_M = 0.25
STUMP_HEIGHT_M = 0.3
SWEEP_LENGTH_M = 8.0  # a stem bows away from its straight axis, and back, within this length
CURVE_STEP_M = 0.25
NO_TREE = -1


@dataclass(frozen=True)
class Stand:
    """What grows where. The defaults are a mature pine stand."""

    stems_per_ha: float = 650
    dbh_m: tuple[float, float] = (0.24, 0.06)  # mean and deviation
    spruce_share: float = 0.1
    saplings_per_ha: float = 150
    bushes_per_ha: float = 150
    rocks_per_ha: float = 40
    slope_deg: float = 3
    relief_m: float = 0.5  # deviation of the hills
    lean_deg: float = 1.5
    row_spacing_m: float = 0  # above zero: a plantation on a square grid
    clearing_x_m: tuple[float, float] = (0, 0)  # a treeless band across the stand
    crooked_per_ha: float = 0  # young broadleaves of 5 to 9 cm that lean, wind, and branch low
    wild: bool = False  # on a drive: twins, forks, logs and hung-up dead trees
    shared_lean_deg: float = 0  # on a drive: of all stems, one way


@dataclass
class TrueTree:
    """A leaning, bowed and tapering stem."""

    base: Floats  # (3,) m
    dbh_m: float
    height_m: float
    lean: Floats  # (2,) m sideways for each metre up
    sweep_m: Floats  # (2,)
    crown_radius_m: float = 0.0
    sweep_length_m: float = SWEEP_LENGTH_M
    scanned: bool = False  # a real tree, of which only place, DBH and height are known

    def centre(self, height_m: ArrayLike) -> Floats:
        """The axis at these heights above the base."""
        up = np.asarray(height_m, float)[..., None]
        sideways = self.lean * up + self.sweep_m * np.sin(np.pi * up / self.sweep_length_m)
        return self.base + np.concatenate([sideways, up], axis=-1)

    def diameter(self, height_m: ArrayLike) -> Floats:
        """The diameter at these heights above the base: a paraboloid with a swollen butt."""
        return self.dbh_m * self._shape(np.asarray(height_m, float)) / self._shape(np.array(BREAST_HEIGHT_M))

    def _shape(self, height_m: Floats) -> Floats:
        return np.maximum(1 - height_m / self.height_m, 1e-3) ** 0.7 + 0.25 * np.exp(-height_m / 0.35)

    def record(self, tree_id: int, felled: bool = False, offset: ArrayLike = (0, 0, 0)) -> Tree:
        """What a perfect instrument would report. Lean is that of the lowest 8 m, and volume from ground to tip."""
        x, y, z = (self.centre(BREAST_HEIGHT_M) + np.asarray(offset)).tolist()
        state: Literal["standing", "felled"] = "felled" if felled else "standing"
        if self.scanned:
            return Tree(tree_id, x, y, z, float(self.dbh_m), height_m=float(self.height_m), state=state)
        heights = np.arange(CURVE_STEP_M, self.height_m, CURVE_STEP_M)
        slices = 500
        areas_m2 = np.pi / 4 * self.diameter((np.arange(slices) + 0.5) * self.height_m / slices) ** 2
        return Tree(
            tree_id,
            x,
            y,
            z,
            dbh_m=float(self.dbh_m),
            height_m=float(self.height_m),
            crown_area_m2=np.pi * self.crown_radius_m**2,
            state=state,
            lean_deg=float(np.degrees(np.arctan(np.linalg.norm(self.lean)))),
            lean_azimuth_deg=float(np.degrees(np.arctan2(self.lean[1], self.lean[0])) % 360),
            volume_m3=float(areas_m2.mean() * self.height_m),
            curve=tuple(map(StemSection, heights.tolist(), self.diameter(heights).tolist())),
        )


@dataclass
class World:
    """Terrain, trees, and the primitives that rays can hit. A tree's id is its place in `trees`."""

    origin: Floats  # (2,) m, of terrain[0, 0]
    terrain: Floats  # heights, indexed [x, y]
    trees: list[TrueTree] = field(default_factory=list)
    parts: list[Floats] = field(default_factory=list)  # what `primitives` returns
    balls: list[Floats] = field(default_factory=list)  # likewise, of scanned trees: a ROCK there is bark

    def ground(self, xy: ArrayLike) -> Floats:
        """(n,) heights of the terrain."""
        cells = (np.atleast_2d(np.asarray(xy)) - self.origin) / TERRAIN_CELL_M
        return map_coordinates(self.terrain, cells.T, order=1, mode="nearest")

    def foot(self, xy: ArrayLike) -> Floats:
        """(3,) the point of the terrain at one place."""
        return np.append(xy, self.ground(xy)[0])

    def sites(self) -> Floats:
        """(n, 2) where the trees meet the ground."""
        return np.array([tree.base[:2] for tree in self.trees]).reshape(-1, 2)

    def add(self, kind: int, a: ArrayLike, b: ArrayLike, r0: ArrayLike, r1: float = 0, owner: int = NO_TREE) -> None:
        """Add `primitives`."""
        self.parts.append(primitives(kind, a, b, r0, r1, owner))


def primitives(
    kind: int,
    a: ArrayLike,
    b: ArrayLike,
    r0: ArrayLike,
    r1: ArrayLike = 0.0,
    owner: ArrayLike = NO_TREE,
    ovality: float = 0.0,
    angle: float = 0.0,
) -> Floats:
    """Rows of kind, a (3), b (3), r0, r1, owner, ovality and the angle of the oval's long axis.

    A STEM is a cone that rises from radius r0 at a to r1 at b. A ROD has radius r0, from a to b in any direction.
    A ROCK is a ball of radius r0 at a. So is FOLIAGE, which stops r1 of the rays in each metre.
    """
    rows = np.zeros((len(np.atleast_2d(np.asarray(a))), 12))
    rows[:, 1:4], rows[:, 4:7] = a, b
    for column, value in zip((0, 7, 8, 9, 10, 11), (kind, r0, r1, owner, ovality, angle), strict=True):
        rows[:, column] = value
    return rows


def grow(stand: Stand, low: ArrayLike, high: ArrayLike, trail: Floats | None, rng: Generator) -> World:
    """A stand between two corners, with a strip road along `trail` (n, 2)."""
    start, end = np.asarray(low, float), np.asarray(high, float)
    world = World(start, _terrain(stand, end - start, rng))
    road = None if trail is None else cKDTree(trail)

    def scatter(per_ha: float) -> Floats:
        return rng.uniform(start, end, (int(per_ha * np.prod(end - start) / 1e4), 2))

    def off_road(xy: Floats, margin_m: float) -> Floats:
        return xy if road is None else xy[road.query(xy)[0] > margin_m]

    def wooded(xy: Floats, margin_m: float) -> Floats:
        return off_road(xy[~((xy[:, 0] > stand.clearing_x_m[0]) & (xy[:, 0] < stand.clearing_x_m[1]))], margin_m)

    if spacing := stand.row_spacing_m:
        grid = np.mgrid[start[0] : end[0] : spacing, start[1] : end[1] : spacing]  # type: ignore[misc]
        sites: Floats = grid.reshape(2, -1).T + rng.normal(0, 0.08, (grid[0].size, 2))
    else:
        sites = scatter(stand.stems_per_ha * 1.05)
    mature = wooded(sites, 2.2)
    sites = np.vstack([mature, wooded(scatter(stand.saplings_per_ha), 2.0)])
    crowded = {j for _, j in cKDTree(sites).query_pairs(0.7)}
    for i, xy in enumerate(sites):
        if i not in crowded:
            dbh_m = np.clip(rng.normal(*stand.dbh_m), 0.08, 0.7) if i < len(mature) else rng.uniform(0.02, 0.07)
            plant(world, xy, dbh_m, "spruce" if rng.random() < stand.spruce_share else "pine", stand.lean_deg, rng)
    for xy in wooded(scatter(stand.bushes_per_ha), 2.5):
        size_m = rng.uniform(0.3, 0.8)
        blobs = world.foot(xy) + np.array([0, 0, size_m]) + rng.normal(0, size_m / 2, (5, 3))
        world.add(FOLIAGE, blobs, blobs, size_m * 0.7, 1.5)
    for xy in off_road(scatter(stand.rocks_per_ha), 2.8):
        world.add(ROCK, world.foot(xy), world.foot(xy), rng.uniform(0.25, 0.9))
    for xy in wooded(scatter(stand.crooked_per_ha), 2.0):
        if np.hypot(*(world.sites() - xy).T).min(initial=np.inf) > 0.7:
            _plant_crooked(world, xy, rng)
    return world


Species = Literal["pine", "spruce", "broadleaf"]


def plant(world: World, xy: ArrayLike, dbh_m: float, species: Species, lean_deg: float, rng: Generator) -> TrueTree:
    """Add one tree. `lean_deg` is the deviation of its lean about each axis."""
    height_m = (BREAST_HEIGHT_M + 30 * (dbh_m / (dbh_m + 0.09)) ** 1.5) * rng.uniform(0.9, 1.1)
    height_m *= 0.55 if species == "broadleaf" else 1
    lean = rng.normal(0, np.radians(lean_deg), 2) * (3 if rng.random() < 0.05 else 1)
    tree = TrueTree(world.foot(xy), dbh_m, height_m, lean, rng.normal(0, 0.025, 2))
    add_tree(world, tree, species, rng)
    return tree


def _plant_crooked(world: World, xy: Floats, rng: Generator) -> None:
    dbh_m, lean, sweep_m = rng.uniform(0.05, 0.09), rng.normal(0, np.radians(5), 2), rng.normal(0, 0.12, 2)
    tree = TrueTree(world.foot(xy), dbh_m, rng.uniform(70, 90) * dbh_m, lean, sweep_m, sweep_length_m=rng.uniform(3, 6))
    add_tree(world, tree, "broadleaf", rng)


def add_tree(world: World, tree: TrueTree, species: Species, rng: Generator) -> None:
    """Add the stem of `tree`, and give it a crown."""
    owner = len(world.trees)
    world.trees.append(tree)
    joints = np.array([-0.6, 0, STUMP_HEIGHT_M, 0.7, BREAST_HEIGHT_M, 2, 3, 4, 5, 6, *range(8, 40, 2)])
    joints = np.append(joints[joints < tree.height_m - 0.3], tree.height_m)
    centres, radii = tree.centre(joints), tree.diameter(np.maximum(joints, 0)) / 2
    owners = np.where(joints[1:] <= STUMP_HEIGHT_M, NO_TREE, owner)  # the stump stays when the tree is felled
    oval = rng.uniform(0, 0.04), rng.uniform(0, np.pi)
    world.parts.append(primitives(STEM, centres[:-1], centres[1:], radii[:-1], radii[1:], owners, *oval))
    _add_crown(world, tree, owner, species, rng)


def _add_crown(world: World, tree: TrueTree, owner: int, species: Species, rng: Generator) -> None:
    spruce, broadleaf, top_m = species == "spruce", species == "broadleaf", tree.height_m
    bare_share = rng.uniform(0.05, 0.3) if spruce else rng.uniform(0.5, 0.7)
    live_m = top_m * (rng.uniform(0.28, 0.4) if broadleaf else bare_share)
    reach_m = (0.6 + 5.5 * tree.dbh_m) * (1.7 if broadleaf else 1) * rng.uniform(0.85, 1.15)
    first_m = 0.8 if spruce else min(live_m, rng.uniform(2, 7))
    heights = rng.uniform(first_m, top_m, int((top_m - first_m) * 5))
    green = heights > live_m
    share = np.clip((heights - live_m) / (top_m - live_m), 0, 1)
    outline = np.sqrt(1 - (2 * share - 1) ** 2) if broadleaf else (1 - share) ** (1 if spruce else 0.6)
    lengths = np.where(green, reach_m * outline + 0.1, 0.9 if spruce else 0.4) * rng.uniform(0.5, 1, len(heights))
    turn = rng.uniform(0, 2 * np.pi, len(heights))
    branches = lengths[:, None] * np.c_[np.cos(turn), np.sin(turn), rng.normal(-0.15, 0.15, len(heights))]
    roots = tree.centre(heights)
    world.add(ROD, roots, roots + branches, 0.004 + 0.006 * lengths, owner=owner)
    if green.any():
        blobs, sizes = (roots + 0.7 * branches)[green], 0.15 + 0.22 * lengths[green]
        world.add(FOLIAGE, blobs, blobs, sizes, 1.6 if spruce else 1.0, owner)
        tree.crown_radius_m = float(np.percentile(0.7 * lengths[green] + sizes, 90))


def _terrain(stand: Stand, size_m: Floats, rng: Generator) -> Floats:
    shape = np.ceil(size_m / TERRAIN_CELL_M).astype(int) + 2
    heights = np.zeros(shape)
    for scale_m, deviation_m in ((9, stand.relief_m), (1.5, 0.04 + stand.relief_m * 0.1), (0.4, 0.03)):
        noise = gaussian_filter(rng.normal(size=shape), scale_m / TERRAIN_CELL_M)
        heights += noise * deviation_m / noise.std()
    x, y = np.indices(tuple(shape)) * TERRAIN_CELL_M
    aspect = rng.uniform(0, 2 * np.pi)
    return heights + np.tan(np.radians(stand.slope_deg)) * (x * np.cos(aspect) + y * np.sin(aspect))
