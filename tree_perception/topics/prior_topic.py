"""`~/prior_trees`: all the tops of a prior, for an operator to point at."""

import numpy as np

from tree_perception.mapping.prior.flight import Flight
from tree_perception.topics import messages
from tree_perception.topics.outlet import Outlet
from tree_perception.topics.types import PointCloud2

PRIOR_FRAME = "prior"  # metres east and north of the flight's middle
_MOST_SHOWN = 500_000  # of the highest tops


class PriorTopic:
    """It is sent once, and kept for late clients."""

    def __init__(self, outlet: Outlet) -> None:
        self._outlet, self._publisher = outlet, outlet.advertise("~/prior_trees", PointCloud2, latched=True)

    def publish(self, flight: Flight) -> None:
        """Each top at its height above level ground, on which RViz takes a click."""
        rows = np.argsort(-flight.likely_heights_m)[:_MOST_SHOWN]
        xyz = np.column_stack([flight.places.real, flight.places.imag, flight.likely_heights_m])[rows]
        self._publisher.publish(messages.cloud(messages.header(self._outlet.now_ns(), PRIOR_FRAME), xyz))
