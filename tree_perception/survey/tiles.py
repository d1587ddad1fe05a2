"""A survey cut into buffered tiles, worked on in this process, in local Dask processes or on a cluster."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.blocks import BLOCK_ROWS, cloud_blocks, gathered, row_blocks, rows_of, sampled
from tree_perception.core.errors import InputError
from tree_perception.core.extras import require
from tree_perception.core.geometry.voxels import thinned
from tree_perception.core.records import Cloud
from tree_perception.ground.cells import plan_bounds
from tree_perception.settings.tiles import TileSettings

Outcome = TypeVar("Outcome")
Progress = Callable[[str, float], None]  # what is being done, and the share of the whole job that is done

_DASK_POINTS = 20_000_000  # fewer are done before the processes would have paid for their start
_SAMPLES, _SMALLEST_TILE_M = 50_000, 10.0
FINE_BUFFER_M, _COARSE_M = 2.0, 0.08  # beyond the first, a coarse buffer keeps a point in each cube of the second
_WORKER_BYTES = 2 * 2**30
_QUEUED_PER_WORKER = 2  # tiles in flight: one at work and one on its way
# By default a worker gives each freed array back to the system and samples itself, which slows the work on a tile.
_LOCAL_CONFIG = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}


@dataclass(frozen=True)
class Tile:
    """A rectangle in the frame of the clouds' points. The cores of the outer tiles go on for ever outwards."""

    low: tuple[float, float] = (-np.inf, -np.inf)
    high: tuple[float, float] = (np.inf, np.inf)

    def holds(self, xy: Floats) -> Mask:
        """Which of `xy` (n, 2 or more) lie in the core. Every place lies in exactly one core."""
        x, y = np.atleast_2d(xy).T[:2]
        return (x >= self.low[0]) & (x < self.high[0]) & (y >= self.low[1]) & (y < self.high[1])

    def grown(self, margin_m: float) -> "Tile":
        """Wider by `margin_m` on every side."""
        (west, south), (east, north) = self.low, self.high
        return Tile((west - margin_m, south - margin_m), (east + margin_m, north + margin_m))


class Cutter:
    """Takes the points of one tile after another from a cloud, and reads only the blocks that reach into each."""

    def __init__(self, cloud: Cloud) -> None:
        self._cloud, self._bounds = cloud, _block_bounds(cloud)

    def blocks(self, tile: Tile) -> Iterator[Cloud]:
        """The tile's share of each block that has one."""
        for block, (low, high) in zip(cloud_blocks(self._cloud), self._bounds, strict=True):
            reaches = (low < tile.high).all() and (high >= tile.low).all()
            if reaches and len(chosen := np.flatnonzero(tile.holds(block.points))):
                yield rows_of(block, chosen)


def _block_bounds(cloud: Cloud) -> Floats:
    return np.reshape([plan_bounds(block) for block in row_blocks(cloud.points)], (-1, 2, 2))


def tile_m_for(cloud: Cloud, tile_m: float, buffer_m: float, most_points: int) -> float:
    """`tile_m`, or less where a tile of that size would hold over `most_points` with its coarse buffer."""
    sample = Cloud(sampled(cloud.points, _SAMPLES), cloud.origin)
    most = most_points * len(sample.points) / len(cloud.points)
    middle = cloud.points[max(len(cloud.points) - BLOCK_ROWS, 0) // 2 :][:BLOCK_ROWS]
    coarse_share = thinned(middle, _COARSE_M).mean()

    def held(tile: Tile) -> float:
        whole, fine = (tile.grown(m).holds(sample.points).sum() for m in (buffer_m, min(FINE_BUFFER_M, buffer_m)))
        return float(fine + coarse_share * (whole - fine))

    while tile_m > _SMALLEST_TILE_M and max(map(held, plan_tiles([sample], tile_m, buffer_m))) > most:
        tile_m *= 0.9
    return tile_m


def plan_tiles(clouds: Sequence[Cloud], tile_m: float, buffer_m: float) -> list[Tile]:
    """Equal tiles no wider than `tile_m`, column by column. A side that fits in one tile and its buffer is not cut."""
    bounds = np.concatenate([_block_bounds(cloud) for cloud in clouds])
    edges = []
    for low, high in zip(bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0), strict=True):
        count = int(np.ceil((high - low) / tile_m)) if high - low > tile_m + 2 * buffer_m else 1
        cuts = [float(round(low + (high - low) * k / count)) for k in range(1, count)]  # whole metres suit any raster
        edges.append(list(pairwise([-np.inf, *cuts, np.inf])))
    return [Tile((west, south), (east, north)) for west, east in edges[0] for south, north in edges[1]]


def map_tiles(
    work: Callable[..., Outcome],
    clouds: Sequence[Cloud],
    tile_m: float,
    buffer_m: float,
    settings: TileSettings,
    progress: Progress | None = None,
) -> list[Outcome]:
    """`work(tile, *parts)` for each tile that has points, with a part of each cloud reaching `buffer_m` past its core.

    The clouds share an origin. `work` must be picklable (a module's function, or a `functools.partial` of one), must
    allow for an empty part, and keeps only what `tile.holds`. Outcomes come in the same order wherever they are made.
    """
    return list(each_tile(work, clouds, tile_m, buffer_m, settings, progress))


def each_tile(
    work: Callable[..., Outcome],
    clouds: Sequence[Cloud],
    tile_m: float,
    buffer_m: float,
    settings: TileSettings,
    progress: Progress | None = None,
    coarse_buffer: bool = False,
) -> Iterator[Outcome]:
    """The outcomes of `map_tiles`, each as soon as it is made.

    A `coarse_buffer` is thinned beyond the reach of the core's own stems. The trees there only compete for crowns.
    """
    tiles = plan_tiles(clouds, tile_m, buffer_m)
    jobs = _jobs(tiles, clouds, buffer_m, coarse_buffer)
    workers = _local_workers(settings, len(tiles), sum(len(cloud.points) for cloud in clouds))
    with ExitStack() as stack:
        if settings.scheduler or workers > 1:
            done = _on_dask(stack.enter_context(_client(settings, workers)), work, jobs)
        else:
            done = _here(work, jobs)
        for number, outcome in done:
            yield outcome
            if progress:
                progress(f"tile {number + 1} of {len(tiles)}", (number + 1) / len(tiles))


def _jobs(
    tiles: list[Tile], clouds: Sequence[Cloud], buffer_m: float, coarse_buffer: bool
) -> Iterator[tuple[int, list[Any]]]:
    """Each tile's number and arguments, cut only when asked for. Its taker empties a list, to free the points."""
    if len(tiles) == 1:
        yield 0, [tiles[0], *clouds]
        return
    cutters = [(Cutter(cloud), cloud) for cloud in clouds]
    for number, tile in enumerate(tiles):
        arguments: list[Any] = [tile]
        for cutter, cloud in cutters:
            blocks = cutter.blocks(tile.grown(buffer_m))
            if coarse_buffer:
                blocks = (_coarse_outside(tile.grown(FINE_BUFFER_M), block) for block in blocks)
            arguments.append(gathered(blocks, cloud))
        if any(len(part.points) for part in arguments[1:]):
            yield number, arguments


def _coarse_outside(fine: Tile, block: Cloud) -> Cloud:
    kept = fine.holds(block.points)
    outside = np.flatnonzero(~kept)
    kept[outside] = thinned(block.points.take(outside, axis=0), _COARSE_M)
    return rows_of(block, np.flatnonzero(kept))


def _here(work: Callable[..., Outcome], jobs: Iterator[tuple[int, list[Any]]]) -> Iterator[tuple[int, Outcome]]:
    for number, arguments in jobs:
        yield number, work(*arguments)
        arguments.clear()


def _local_workers(settings: TileSettings, tiles: int, points: int) -> int:
    if settings.workers or tiles == 1 or points < _DASK_POINTS:
        return min(max(settings.workers, 1), tiles)
    system = require("distributed.system", "Working on tiles in parallel")
    cores = require("dask.system", "Working on tiles in parallel").CPU_COUNT
    return max(min(cores, tiles, system.MEMORY_LIMIT // _WORKER_BYTES - 1), 1)


@contextmanager
def _client(settings: TileSettings, workers: int) -> Iterator[Any]:
    distributed = require("distributed", "Working on tiles with Dask")
    with ExitStack() as stack:
        stack.enter_context(require("dask.config", "Working on tiles with Dask").set(_LOCAL_CONFIG))
        address = settings.scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=None,
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = stack.enter_context(distributed.Client(address, timeout=settings.timeout_s, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address}: check the address (tcp://HOST:PORT), or leave it out"
            ) from error
        try:
            client.wait_for_workers(1, timeout=settings.timeout_s)
        except (TimeoutError, distributed.TimeoutError) as error:  # two classes on Python 3.10
            raise InputError(f"the scheduler has no workers: start some with `dask worker {address}`") from error
        try:
            yield client
        except distributed.KilledWorker as error:
            raise InputError("a worker died on one tile, most likely for lack of memory: use smaller tiles") from error


def _on_dask(
    client: Any, work: Callable[..., Outcome], jobs: Iterator[tuple[int, list[Any]]]
) -> Iterator[tuple[int, Outcome]]:
    """The outcomes in order, with only a few tiles for each worker cut and in flight at a time."""
    flying: deque[tuple[int, Any]] = deque()
    for number, arguments in jobs:
        # As data: a task's text is no place for a cloud.
        sent = client.scatter([_Job(work, tuple(arguments))], hash=False)[0]
        arguments.clear()
        flying.append((number, client.submit(_Job.run, sent, pure=False)))
        while len(flying) >= _QUEUED_PER_WORKER * max(sum(client.nthreads().values()), 1):
            yield flying[0][0], flying.popleft()[1].result()
    while flying:
        yield flying[0][0], flying.popleft()[1].result()


class _Job:
    """A call, kept whole so that Dask does not take its arguments apart."""

    def __init__(self, work: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._work, self._arguments = work, arguments

    def run(self) -> Any:
        return self._work(*self._arguments)
