import pytest

from tree_perception.core.records import Result
from tree_perception.onboard.coverage import with_coverage
from tree_perception.stems.sweeps.census import Count


@pytest.mark.parametrize(("count", "warned"), [(Count(100, 10), False), (Count(100, 30), True), (Count(4, 2), False)])
def test_many_structures_without_a_tree_are_warned_of(count, warned):
    result = with_coverage(Result("drive", []), count, 10.0)
    assert any(f"{count.missed} of the {sum(count)}" in warning for warning in result.warnings) == warned
    assert result.summary["coverage"] == {"stem_like": sum(count), "gave_no_tree": count.missed, "hidden_share": None}
