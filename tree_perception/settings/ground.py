"""Settings: finding the ground."""

from tree_perception.settings.base import Section


class GroundSettings(Section):
    """Finding the ground."""
