"""Settings: finding and measuring stems in a survey."""

from tree_perception.settings.base import Section


class SurveySettings(Section):
    """Finding and measuring stems in a survey."""
