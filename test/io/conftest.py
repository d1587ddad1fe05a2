import os
import subprocess
import sys

import numpy as np
import pytest

from tree_perception.errors import InputError
from tree_perception.sim.lidar import Sweep

EPOCH_NS = 1_750_000_000 * 10**9
RINGS, FIRINGS = 16, 120
FUZZ_ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "100"))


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


@pytest.fixture
def fuzz():
    """Checks that every mutation of a file is either read or refused with an InputError, and that both happen."""

    def check(path, read):
        original, refused = path.read_bytes(), 0
        for seed in range(FUZZ_ROUNDS):
            path.write_bytes(mutated(original, np.random.default_rng(seed)))
            try:
                read(path)
            except InputError:
                refused += 1
            except Exception as error:
                raise AssertionError(f"mutation {seed} of {path.name}") from error
        assert 0 < refused < FUZZ_ROUNDS

    return check


@pytest.fixture
def refusals_under_memory_cap():
    """Reads each file in a process that may grow by only 256 MB, and returns the error for each."""
    script = """if True:
        import resource, sys
        import laspy, lazrs
        from tree_perception.errors import InputError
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
