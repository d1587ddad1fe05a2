"""Settings: comparing two surveys."""

from tree_perception.settings.base import Section


class ChangeSettings(Section):
    """Comparing two surveys."""
