"""Settings: how recordings and clouds are read."""

from tree_perception.settings.base import Section


class InputSettings(Section):
    """How recordings and clouds are read."""
