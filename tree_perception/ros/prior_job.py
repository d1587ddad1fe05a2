"""Prepares the node's prior in a process of its own, while the machine is tracked."""

import threading

from rclpy.node import Node

from tree_perception.core.explaining import explain
from tree_perception.onboard.flights import read_flight
from tree_perception.onboard.prior import Prior
from tree_perception.ros.jobs import Jobs
from tree_perception.ros.outlet import NodeOutlet
from tree_perception.settings import Settings
from tree_perception.topics.health import WARN
from tree_perception.topics.prior_topic import PriorTopic


class PriorJob:
    """It begins at once, hands the flight to `prior`, and shows it for an operator to point at."""

    def __init__(self, node: Node, settings: Settings, prior: Prior) -> None:
        self._node, self._settings, self._prior, self._jobs = node, settings, prior, Jobs()
        self._outlet = NodeOutlet(node)
        self._tops = PriorTopic(self._outlet)
        self._failed = self._closed = False
        self._thread = threading.Thread(target=self._prepare, name="prior", daemon=True)
        self._thread.start()

    @property
    def state(self) -> str:
        """For the diagnostics."""
        return f"preparing: {progress}" if (progress := self._jobs.progress) else self._prior.state

    def causes(self) -> list[tuple[int, str]]:
        """What an operator should know, each with its level."""
        return [(WARN, f"The prior is not used: {self._prior.why_no_flight}")] if self._failed else []

    def close(self) -> None:
        """Give up, if it is not done."""
        self._closed = True
        self._jobs.close()
        self._thread.join()
        self._outlet.close()

    def _prepare(self) -> None:
        try:
            self._prior.flight = flight = self._jobs.run(read_flight, self._settings.map.prior, self._settings)
            self._tops.publish(flight)
            self._node.get_logger().info(f"The prior is ready, with {len(flight):,} trees")
        except Exception as error:
            if not self._closed:
                self._prior.why_no_flight, self._failed = explain(error), True
                self._node.get_logger().error(f"The prior is not used: {explain(error)}")
