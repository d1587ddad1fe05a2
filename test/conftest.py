import os
import resource
import signal
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from mcap.reader import make_reader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from tree_perception.core.errors import InputError
from tree_perception.core.records import FREE, OCCUPIED, UNKNOWN, Grids, Health, Result, StemSection, Tree
from tree_perception.sim.lidar import Sweep

EPOCH_NS = 1_750_000_000 * 10**9
RINGS, FIRINGS = 16, 120
FUZZ_ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "100"))
FUZZ_SEED = int(os.environ.get("FUZZ_SEED", "0"))
# These start a node, a browser or another process, or simulate a whole drive or survey.
SLOW_FIXTURES = {"ros", "tab", "refusals_under_memory_cap", "simulate", "thinning", "wild"}


class Scene:
    """One clockwise sweep of 0.1 s, firing by firing, with every point's time known."""

    start_ns, end_ns, rings, firings = EPOCH_NS, EPOCH_NS + 10**8, RINGS, FIRINGS

    def __init__(self):
        phase, rise = np.meshgrid(np.arange(FIRINGS) / FIRINGS, np.radians(np.linspace(-15, 15, RINGS)), indexing="ij")
        azimuth, ranges = np.pi - 2 * np.pi * phase, np.random.default_rng(0).uniform(2, 40, phase.shape)
        rays = np.stack([np.cos(azimuth) * np.cos(rise), np.sin(azimuth) * np.cos(rise), np.sin(rise)], axis=-1)
        self.xyz = (rays * ranges[..., None]).reshape(-1, 3).astype(np.float32)
        self.since_start_s = 0.1 * phase.ravel()

    def records(self, size=12, order="<", xyz=("f4", (0, 4, 8)), **fields):
        """Each of `fields` is a type, an offset and the values."""
        fields = {axis: (xyz[0], xyz[1][i], self.xyz[:, i]) for i, axis in enumerate("xyz")} | fields
        kinds, offsets, _ = zip(*fields.values(), strict=True)
        layout = {"names": list(fields), "formats": [order + kind for kind in kinds], "offsets": offsets}
        records = np.zeros(len(self.xyz), layout | {"itemsize": size})
        for name, (_, _, values) in fields.items():
            records[name] = values
        return records

    def sweeps(self, count):
        records = self.records(16, time=("f4", 12, self.since_start_s - 0.1))
        return [Sweep(self.end_ns + n * 10**8, records) for n in range(count)]

    def time_error_s(self, scan):
        return abs((scan.stamp_ns - self.start_ns) / 1e9 + scan.offsets_s.astype(float) - self.since_start_s).max()


@pytest.fixture(scope="session")
def scene():
    return Scene()


def mutated(data, rng):
    """`data` with a few bytes changed, cut or repeated, mostly near the ends, where the structure is."""
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        reach = int(rng.integers(min(len(data), rng.choice([100, 600, 10**9])) + 1))
        at = reach if rng.random() < 0.75 else len(data) - reach
        hostile = [b"\xff" * 4, b"\0" * 4, b"\xff\xff\xff\x7f", b"-1", b"9" * 12, b"\n", b" ", b'"', b",", b"1e999"]
        edit = rng.integers(5)
        patch = rng.bytes(1) if edit == 0 else hostile[rng.integers(len(hostile))]
        if edit < 3:
            data[at : at + len(patch)] = patch
        elif edit == 3:
            data[at:at] = patch
        else:
            del data[at : at + rng.choice([1, 10, len(data)])]
    return bytes(data)


@contextmanager
def capped(more_bytes=2**30, cpu_s=20):
    """Beyond the memory an allocation fails, and beyond the CPU time the test does."""
    limits, statm = resource.getrlimit(resource.RLIMIT_AS), Path("/proc/self/statm")
    if statm.exists() and limits[1] == resource.RLIM_INFINITY:
        used = int(statm.read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + more_bytes, limits[1]))
    handler = signal.signal(signal.SIGVTALRM, lambda *_: pytest.fail(f"no end after {cpu_s} s of CPU time"))
    signal.setitimer(signal.ITIMER_VIRTUAL, cpu_s)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, handler)
        resource.setrlimit(resource.RLIMIT_AS, limits)


@pytest.fixture
def fuzz():
    """Checks that every mutation of a file is either read or refused with an InputError, and that both happen."""

    def check(path, read, mutate=mutated):
        original, refused = path.read_bytes(), 0
        for seed in range(FUZZ_SEED, FUZZ_SEED + FUZZ_ROUNDS):
            path.write_bytes(mutate(original, np.random.default_rng(seed)))
            try:
                with capped():
                    read(path)
            except InputError:
                refused += 1
            except (Exception, pytest.fail.Exception) as error:
                raise AssertionError(f"mutation {seed} of {path.name}") from error
        assert 0 < refused < FUZZ_ROUNDS

    return check


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Marks tests by their fixtures. Workers get the files with most slow tests first, so that they end together."""
    for item in items:
        if "fuzz" in item.fixturenames:
            item.add_marker("fuzz")
        if SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker("slow")
    if hasattr(config, "workerinput"):
        slow = Counter(item.path for item in items if item.get_closest_marker("slow"))
        items.sort(key=lambda item: -slow[item.path])


@pytest.fixture
def refusals_under_memory_cap():
    """Reads each file in a process that may grow by only 256 MB, and returns the error for each."""
    script = """if True:
        import resource, sys
        import laspy, lazrs
        from tree_perception.core.errors import InputError
        from tree_perception.io.surveys import read_survey
        cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 2**28
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        for path in sys.argv[1:]:
            try:
                read_survey([path])
                print("read")
            except InputError as error:
                print(error)
    """

    def read(paths):
        done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    return read


MARKUP = '</script><img src=x onerror="document.title=1">$data'


def grids(origin=(-10.0, -5.0)):
    """30 by 20 m, rising northward. The north-east corner is unknown, and one cell at (2.25, -0.75) occupied."""
    occupancy = np.full((40, 60), FREE, np.int8)
    occupancy[30:, 45:], occupancy[8, 24] = UNKNOWN, OCCUPIED
    elevation = np.where(occupancy == UNKNOWN, np.nan, 0.05 * np.arange(40)[:, None]).astype(np.float32)
    return Grids(origin, 0.5, occupancy, elevation, 0 * elevation + 5.7)


@pytest.fixture
def drive():
    curve = tuple(StemSection(height, 0.31 - 0.01 * height, 0.004) for height in (0.5, 1.0, 1.5, 2.5))
    trees = [
        Tree(7, 0.0, 0.0, 1.3, np.float32(0.3), 0.005, lean_deg=1.5, volume_m3=0.7, curve=curve),
        Tree(8, -6.0, 4.0, 1.5, 0.2, state="felled", volume_m3=0.3),
        Tree(np.int64(9), 6.0, -4.0, 1.1, height_m=float("nan")),
    ]
    stamps_s = 1_750_000_000.123456 + 0.1 * np.arange(20)
    trajectory = np.c_[stamps_s, np.linspace(-5, 5, 20), np.full(20, 2.0), np.zeros((20, 4)), np.ones(20)]
    states = ["tracking"] * 15 + ["degraded"] * 2 + ["lost"] * 3
    health = Health(stamps_s, states, np.arange(20)[::-1], np.r_[np.full(17, 0.01), [np.nan] * 3])
    summary = {"source": MARKUP, "timings": {"scan_ms": np.float32(12.5), "unknown": float("nan")}}
    return Result("drive", trees, 500.0, None, summary, [MARKUP], trajectory=trajectory, grids=grids(), health=health)


@pytest.fixture
def change():
    x, y = 504_000.0, 7_071_000.0
    trees = [
        Tree(1, x + 15, y + 10, 121.3, None, None, 21.5, 14.0, "felled", fate="removed"),
        Tree(2, x + 5, y + 6, 121.0, None, None, 18.0, 9.0, "felled", fate="fallen"),
    ]
    before, after = grids((x, y)), grids((x, y))
    before.elevation_m[:20] += 20
    return Result("change", trees, 525.0, summary={"shift_m": [0.25, -0.5, 0.0]}, canopies=(before, after))


@pytest.fixture(scope="session")
def records():
    """A PointCloud2 as a structured array."""

    def read(cloud):
        kinds = {6: "u4", 7: "f4", 8: "f8"}
        return np.frombuffer(cloud.data, [(field.name, kinds[field.datatype]) for field in cloud.fields])

    return read


@pytest.fixture(scope="session")
def read_mcap():
    """An MCAP file's topics, each with its `type`, `qos`, `times_ns` and `messages`, decoded by its own schemas."""

    def read(path):
        topics, store = {}, get_typestore(Stores.EMPTY)
        with path.open("rb") as file:
            for schema, channel, message in make_reader(file, validate_crcs=True).iter_messages():
                if channel.topic not in topics:
                    store.register(get_types_from_msg(schema.data.decode(), schema.name))
                    [qos] = yaml.safe_load(channel.metadata["offered_qos_profiles"])
                    topics[channel.topic] = SimpleNamespace(type=schema.name, qos=qos, times_ns=[], messages=[])
                topics[channel.topic].times_ns.append(message.log_time)
                topics[channel.topic].messages.append(store.deserialize_cdr(message.data, schema.name))
        return topics

    return read
