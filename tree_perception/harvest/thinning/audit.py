"""What was advised when, and so whether a felling followed the advice."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from tree_perception.core.events import Event, EventLog
from tree_perception.core.records import Tree
from tree_perception.harvest.thinning.records import Reason
from tree_perception.mapping.tree import MappedTree

APPROACH_S = 10.0  # that the crane takes to reach a tree and cut it. Advice that changes later did not guide the choice
_FELLED = {"cut": "felled_as_advised", "leave": "felled_against_advice", None: "felled"}


class AdviceHistory:
    """Of the current piece of the map. Each change goes into the `events` too."""

    def __init__(self, events: EventLog) -> None:
        self._events = events
        self._known: dict[int, Reason] = {}
        self._changes: defaultdict[int, list[tuple[float, Reason | None]]] = defaultdict(list)

    def inherit(self, reasons: Mapping[int, Reason]) -> None:
        """Take advice that was given before this shift or this piece, and was noted then."""
        for tree_id, reason in reasons.items():
            self._known[tree_id], self._changes[tree_id] = reason, [(-float("inf"), reason)]

    def note(self, reasons: Mapping[int, Reason]) -> None:
        """Take all the advice as it is now."""
        for tree_id in sorted({tree_id for tree_id, _ in reasons.items() ^ self._known.items()}):
            reason = reasons.get(tree_id)
            self._changes[tree_id].append((self._events.stamp_s, reason))
            if reason is None:
                self._events.add("advice_withdrawn", tree_id)
            else:
                self._events.add(f"advised_{reason.advice}", tree_id, reason.value)
        self._known = dict(reasons)

    def before_approach(self, tree: MappedTree) -> Reason | None:
        """The advice on a felled tree when the crane set out for it, or else the first that it got while it stood."""
        fate, ids = tree.fate, (tree.id, *tree.fate.former_ids)
        changes = sorted((change for k in ids for change in self._changes.get(k, ())), key=lambda change: change[0])
        stood_s = -float("inf")  # if it was not seen standing in this shift, only earlier advice counts
        if fate.felled_at_s is not None and fate.felled_within_s is not None:
            stood_s = fate.felled_at_s - fate.felled_within_s + 1e-3  # to within the rounding of that sum
        given = [(time_s, reason) for time_s, reason in changes if reason and time_s <= stood_s]
        early = [reason for time_s, reason in given if time_s <= stood_s - APPROACH_S]
        in_turn = early[-1:] + [reason for _, reason in given[len(early) :]]
        decided = [reason for reason in in_turn if reason is not Reason.UNSURE]  # that one only waits for a decision
        return next(iter(decided or in_turn), None)


def note_fate(events: EventLog, tree: MappedTree, reason: Reason | None) -> None:
    """Log that a tree has gone, which had this advice before the approach, or that it stands after all."""
    detail = reason.value if reason else ""
    if not tree.fate.felled:
        events.add("stands_again", tree.id)
    elif tree.fate.felled_at_s is None:  # it was not seen standing in this shift, so it is no work of this one
        events.add("found_felled", tree.id, detail)
    else:
        events.add(_FELLED[reason.advice if reason else None], tree.id, detail, tree.fate.felled_at_s)


def felled_in(shift: int, trees: Iterable[Tree], events: Iterable[Event]) -> list[Tree]:
    """Those of the `trees` that a shift has felled, under any of their ids."""
    shifts = {row.tree_id: row.shift for row in events if row.event in _FELLED.values()}
    felled = []
    for tree in trees:
        ids = [tree.id, *map(int, (tree.former_ids or "").split())]
        if tree.state == "felled" and shift in map(shifts.get, ids):
            felled.append(tree)
    return felled
