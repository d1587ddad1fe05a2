"""What the perception node tells an operator about itself: a level, one sentence, and the figures behind it."""

import sys
import threading
from collections import Counter, deque
from collections.abc import Callable
from typing import Literal, get_args

import numpy as np

from tree_perception.core.explaining import traceback_of
from tree_perception.onboard.updates import PoseUpdate
from tree_perception.topics import messages
from tree_perception.topics.outlet import Outlet
from tree_perception.topics.types import DiagnosticArray, DiagnosticStatus

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
Report = tuple[int, str, dict[str, object]]
Finding = tuple[int, str]  # a level and a sentence
Event = Literal["received", "answered", "dropped", "bad"]

DEPTH = 10
PERIOD_S = 1.0
WINDOW_S = 5.0  # of rates and latencies, and how long a fault is shown after it has passed
MOST_DROPPED_SHARE = 0.25


class DiagnosticsTopic:
    """The status of one of a node's tasks on /diagnostics. Its hardware is the node, or a `part` of that."""

    def __init__(self, outlet: Outlet, task: str, part: str = "") -> None:
        self._outlet, self._name, self._hardware = outlet, f"{outlet.name[1:]}: {task}", outlet.name + part
        self._publisher = outlet.advertise("/diagnostics", DiagnosticArray, DEPTH)

    def publish(self, report: Report) -> None:
        """Stamped with the node's clock."""
        status = messages.status(self._name, *report)
        status.hardware_id = self._hardware
        self._publisher.publish(DiagnosticArray(header=messages.header(self._outlet.now_ns(), ""), status=[status]))


def with_causes(report: Report, causes: list[Finding]) -> Report:
    """`report` with what is wrong with the clouds' source. That comes first, since it may explain the rest."""
    level, sentence, figures = report
    sentences = [text for lvl, text in causes if lvl != OK] + [sentence] + [text for lvl, text in causes if lvl == OK]
    joined = ". ".join([*(text.rstrip(".") for text in sentences[:-1]), sentences[-1]])
    return max([level, *(lvl for lvl, _ in causes)]), joined, figures


class Health:
    """The record of recent scans and faults. Any thread may add to it."""

    def __init__(self, outlet: Outlet, timeout_s: float) -> None:
        self._outlet, self._timeout_s = outlet, timeout_s
        self._lock = threading.Lock()
        self._totals: Counter[Event] = Counter()
        self._recent: deque[tuple[float, Event, float]] = deque()  # when, what, and its latency
        self._faults: dict[str, tuple[float, int, str]] = {}  # by kind: when, level and sentence
        self._traced: set[str] = set()
        self._update: PoseUpdate | None = None
        self._heard_at = self._tracked_at = self._logged_at = -np.inf

    def count(self, event: Event, latency_s: float = np.nan) -> None:
        """Note what became of a cloud."""
        now = self._outlet.monotonic_s()
        with self._lock:
            self._totals[event] += 1
            self._recent.append((now, event, latency_s))
            if event == "received":
                self._heard_at = now

    def tracked(self, update: PoseUpdate) -> None:
        """Note what the pipeline made of a scan."""
        now = self._outlet.monotonic_s()
        if update.state != (self._update.state if self._update else None) and now >= self._logged_at + PERIOD_S:
            self._logged_at = now
            self._outlet.log("info", _sentence(update))
        self._update = update
        if update.odom_from_sensor is not None:
            self._tracked_at = now

    def fault(self, kind: str, level: int, sentence: str) -> None:
        """Show a fault for a while. It is logged when it begins; from an `except` block, with each new traceback."""
        now, trace = self._outlet.monotonic_s(), traceback_of(sys.exc_info()[1])
        places = "".join(line for line in trace.splitlines() if line.startswith("  File"))
        with self._lock:
            if trace and places not in self._traced:
                self._traced.add(places)
                self._outlet.log("error", sentence + trace)
            elif now - self._faults.get(kind, (-np.inf,))[0] > WINDOW_S:
                self._outlet.log("warning", sentence)
            self._faults[kind] = now, level, sentence

    def report(self, why_no_clouds: Callable[[], str]) -> Report:
        """The worst of what is wrong, or that all is well."""
        now, update = self._outlet.monotonic_s(), self._update
        with self._lock:
            while self._recent and now - self._recent[0][0] > WINDOW_S:
                self._recent.popleft()
            recent = list(self._recent)
            findings = [(level, text) for when, level, text in self._faults.values() if now - when <= WINDOW_S]
        counts = Counter(event for _, event, _ in recent)
        if now - self._heard_at > self._timeout_s:
            findings.insert(0, (ERROR, f"No scans: {why_no_clouds()}"))
        if update is not None and update.state == "lost":
            findings.append((ERROR, _sentence(update)))
        elif update is None or now - self._tracked_at > self._timeout_s:
            causes = [update.reason] if update and update.reason else [text for _, text in findings]
            findings.append((ERROR, "; ".join(["No pose", *causes[:1]])))
        else:
            if counts["dropped"] > MOST_DROPPED_SHARE * counts["received"]:
                findings.append((WARN, f"Cannot keep up: dropped {counts['dropped']} of {counts['received']} scans"))
            findings.append((OK if update.state == "tracking" else WARN, _sentence(update)))
        answers = np.reshape([(when, latency_s) for when, event, latency_s in recent if event == "answered"], (-1, 2))
        covariance = update.covariance if update else None
        return *max(findings, key=lambda finding: finding[0]), {
            "state": update.state if update else None,
            "piece": update.piece if update else None,
            "in_map": update.in_map if update else None,
            "rate_hz": float((len(answers) - 1) / np.ptp(answers[:, 0])) if len(answers) > 1 else 0.0,
            "latency_median_ms": float(1e3 * np.median(answers[:, 1])) if len(answers) else None,
            "latency_max_ms": float(1e3 * answers[:, 1].max()) if len(answers) else None,
            "stems_in_use": update.stems_in_use if update else None,
            "position_sigma_m": None if covariance is None else float(np.sqrt(np.trace(covariance[:3, :3]))),
            **self.totals(),
        }

    def totals(self) -> dict[str, int]:
        """What became of all clouds since the start."""
        return {f"scans_{event}": self._totals[event] for event in get_args(Event)}


def _sentence(update: PoseUpdate) -> str:
    state = update.state.capitalize()
    return f"{state}: {update.reason}" if update.reason else state
