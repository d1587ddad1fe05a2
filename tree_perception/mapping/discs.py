"""Where the map's trees stand, in cells, so that finding a tree's neighbours takes as long in any size of map."""

import math
from collections.abc import Iterator

Disc = tuple[float, float, float]  # x, y and radius
_CELL_M = 4.0


class Discs:
    """One for each id."""

    def __init__(self) -> None:
        self._by_id: dict[int, Disc] = {}
        self._cells: dict[tuple[int, int], dict[int, Disc]] = {}
        self._widest_m = 0.0

    def __getitem__(self, key: int) -> Disc:
        return self._by_id[key]

    def put(self, key: int, disc: Disc) -> None:
        """Add a disc, or move it."""
        self.discard(key)
        self._by_id[key] = self._cells.setdefault(_cell(disc), {})[key] = disc
        self._widest_m = max(self._widest_m, disc[2])

    def discard(self, key: int) -> None:
        """Remove a disc, if it is there."""
        if disc := self._by_id.pop(key, None):
            del self._cells[_cell(disc)][key]

    def within(self, x: float, y: float, reach_m: float) -> list[int]:
        """The ids, in order, of those whose middle is so near."""
        return sorted(
            key for key, disc in self._around(x, y, reach_m) if math.hypot(disc[0] - x, disc[1] - y) <= reach_m
        )

    def touching(self, disc: Disc, gap_m: float) -> list[int]:
        """The ids, in order, of those that come within `gap_m` of a disc."""
        x, y, radius = disc
        around = self._around(x, y, radius + self._widest_m + gap_m)
        return sorted(key for key, (a, b, other) in around if math.hypot(a - x, b - y) < radius + other + gap_m)

    def _around(self, x: float, y: float, reach_m: float) -> Iterator[tuple[int, Disc]]:
        if not (2 * reach_m / _CELL_M) ** 2 < len(self._cells):
            yield from self._by_id.items()
            return
        (west, south), (east, north) = _cell((x - reach_m, y - reach_m, 0)), _cell((x + reach_m, y + reach_m, 0))
        for column in range(west, east + 1):
            for row in range(south, north + 1):
                if cell := self._cells.get((column, row)):
                    yield from cell.items()


def _cell(disc: Disc) -> tuple[int, int]:
    return math.floor(disc[0] / _CELL_M), math.floor(disc[1] / _CELL_M)
