"""Settings: what only the ROS nodes need."""

from tree_perception.settings.base import Section


class NodeSettings(Section):
    """What only the ROS nodes need."""
