"""A survey cut into buffered tiles, worked on in this process, in local Dask processes or on a cluster."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.errors import InputError
from tree_perception.core.extras import require
from tree_perception.core.records import Cloud
from tree_perception.ground.cells import plan_bounds
from tree_perception.settings.tiles import TileSettings

Outcome = TypeVar("Outcome")
Progress = Callable[[str, float], None]  # what is being done, and the share of the whole job that is done

_DASK_POINTS = 20_000_000  # fewer are done before the processes would have paid for their start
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


def plan_tiles(clouds: Sequence[Cloud], tile_m: float, buffer_m: float) -> list[Tile]:
    """Equal tiles no wider than `tile_m`, column by column. A side that fits in one tile and its buffer is not cut."""
    bounds = np.array([plan_bounds(cloud.points) for cloud in clouds])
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
    tiles = plan_tiles(clouds, tile_m, buffer_m)
    jobs = _jobs(tiles, clouds, buffer_m)
    workers = _local_workers(settings, len(tiles), sum(len(cloud.points) for cloud in clouds))
    outcomes = []
    with ExitStack() as stack:
        if settings.scheduler or workers > 1:
            done = _on_dask(stack.enter_context(_client(settings, workers)), work, jobs)
        else:
            done = ((number, work(*arguments)) for number, arguments in jobs)
        for number, outcome in done:
            outcomes.append(outcome)
            if progress:
                progress(f"tile {number + 1} of {len(tiles)}", (number + 1) / len(tiles))
    return outcomes


def _jobs(tiles: list[Tile], clouds: Sequence[Cloud], buffer_m: float) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """Each tile's number and arguments, cut only when asked for."""
    if len(tiles) == 1:
        yield 0, (tiles[0], *clouds)
        return
    west, columns = None, []
    for number, tile in enumerate(tiles):
        if tile.low[0] != west:
            west = tile.low[0]
            columns = [np.flatnonzero(_within(cloud.points[:, 0], tile, 0, buffer_m)) for cloud in clouds]
        parts = [
            _part(cloud, column[_within(cloud.points[column, 1], tile, 1, buffer_m)])
            for cloud, column in zip(clouds, columns, strict=True)
        ]
        if any(len(part.points) for part in parts):
            yield number, (tile, *parts)


def _within(values: Floats, tile: Tile, axis: int, buffer_m: float) -> Mask:
    return (values >= tile.low[axis] - buffer_m) & (values < tile.high[axis] + buffer_m)


def _part(cloud: Cloud, chosen: Ints) -> Cloud:
    """Every array but the origin has a row for each point, in a subclass too."""
    arrays = {name: value for name, value in vars(cloud).items() if isinstance(value, np.ndarray) and name != "origin"}
    parts: dict[str, Any] = {name: value.take(chosen, axis=0) for name, value in arrays.items()}
    return replace(cloud, **parts)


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
    client: Any, work: Callable[..., Outcome], jobs: Iterator[tuple[int, tuple[Any, ...]]]
) -> Iterator[tuple[int, Outcome]]:
    """The outcomes in order, with only a few tiles for each worker cut and in flight at a time."""
    flying: deque[tuple[int, Any]] = deque()
    for number, arguments in jobs:
        sent = client.scatter([_Job(work, arguments)], hash=False)[0]  # as data: a task's text is no place for a cloud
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
