from types import SimpleNamespace

import pytest

from tree_perception.core.events import EventLog, saved_events
from tree_perception.harvest.thinning.audit import AdviceHistory
from tree_perception.harvest.thinning.records import Reason
from tree_perception.mapping.tree import Fate


@pytest.mark.parametrize(
    ("advice", "counts"),
    [
        pytest.param({10: Reason.CROP, 96: Reason.ROAD}, Reason.CROP, id="turned during the approach"),
        pytest.param({10: Reason.CROP, 101: Reason.ROAD}, Reason.CROP, id="turned after the cut"),
        pytest.param({10: Reason.CROP, 60: Reason.ROAD}, Reason.ROAD, id="turned long before"),
        pytest.param({95: Reason.CROWDED, 98: Reason.CROP}, Reason.CROWDED, id="first advised late"),
        pytest.param({10: Reason.UNSURE, 95: Reason.CROWDED}, Reason.CROWDED, id="decided late"),
        pytest.param({101: Reason.ROAD}, None, id="first advised when it was gone"),
    ],
)
def test_the_advice_before_the_approach_counts(advice, counts):
    history = AdviceHistory(log := EventLog({}, 1))
    for log.stamp_s, reason in advice.items():
        history.note({7: reason})
    last_seen_at_100 = Fate(felled=True, felled_at_s=101.0, felled_within_s=1.0)
    assert history.before_approach(SimpleNamespace(id=7, fate=last_seen_at_100)) is counts


def test_rows_are_only_added_and_keep_their_order_over_shifts():
    properties = {"lidars": []}
    for shift in range(1, 7):
        log = EventLog(properties, shift)
        for tree_id in range(250):
            log.add("felled", tree_id)
    rows = [(row.shift, row.tree_id) for row in saved_events(properties)]
    assert rows == [(shift, tree_id) for shift in range(1, 7) for tree_id in range(250)]
