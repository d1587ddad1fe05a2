import subprocess
import sys
from pathlib import Path

import pytest

BAG = Path(__file__).parents[2] / "rosbags" / "sample" / "bag"
SCRIPT = """
import gc, sys
from numba.core.dispatcher import Dispatcher
import tree_perception as tp
from tree_perception.cli.main import main

def ready():
    kernels = [item for item in gc.get_objects() if isinstance(item, Dispatcher)]
    return {f"{kernel.py_func.__qualname__}{kinds}" for kernel in kernels for kinds in kernel.signatures}

assert main(["compile", "--set", "map.file=stand.sqlite"]) == 0
compiled, pipeline = ready(), tp.DrivePipeline()
for scan in tp.open_recording(sys.argv[1]):
    pipeline.process(scan)
    pipeline.obstacles()
assert len(compiled) > 10 and len(pipeline.result().trees) > 20
assert ready() == compiled, ready() - compiled
"""


@pytest.mark.slow
def test_after_it_a_drive_needs_no_further_kernel_and_no_map_was_made(tmp_path):
    done = subprocess.run([sys.executable, "-c", SCRIPT, BAG], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert not any(tmp_path.iterdir())
