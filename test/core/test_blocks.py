import tempfile

import numpy as np
import psutil
import pytest

from tree_perception.core.blocks import Growing, cloud_blocks, gathered, sampled
from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud


@pytest.mark.parametrize("rows", [0, 10, 30_000])
def test_an_array_on_disk_holds_what_was_appended(rows):
    values, growing = np.random.default_rng(0).random((rows, 3), np.float32), Growing(np.float32, 3, on_disk=True)
    for part in np.array_split(values, 4):
        growing.append(part)
    assert np.array_equal(growing.finish(), values)


def test_reading_a_cloud_on_disk_does_not_keep_it_in_memory():
    block = Cloud(np.ones((1_000_000, 3), np.float32), np.zeros(3), np.full(1_000_000, 7, np.float32))
    before = psutil.Process().memory_info().rss
    cloud = gathered([block] * 8, block, on_disk=True)
    assert sum(int(part.points.sum() + part.intensity.sum()) for part in cloud_blocks(cloud)) == 80_000_000
    assert len(sampled(cloud.points, 1000)) == pytest.approx(1000, abs=10)
    assert psutil.Process().memory_info().rss - before < cloud.points.nbytes / 3


def test_a_temporary_folder_that_cannot_be_written_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(InputError, match=r"gone.*TMPDIR"):
        Growing(np.float32, on_disk=True).append(np.zeros(100_000))
