import os
import subprocess
import sys

import pytest

SCRIPT = """
from tree_perception.compiled import kernel

@kernel
def twice(x):
    return 2 * x

print(twice(21))
"""


@pytest.mark.parametrize(("mode", "cached"), [(0o700, True), (0o777, False)])
def test_without_a_writable_home_kernels_are_kept_only_in_a_private_folder(mode, cached, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # a file in the folder's place stops root too
    fallback = tmp_path / f"tree_perception-{os.getuid()}"
    fallback.mkdir()
    fallback.chmod(mode)
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked)) | {"TMPDIR": str(tmp_path)}
    output = subprocess.check_output([sys.executable, tmp_path / "script.py"], env=os.environ | places, text=True)
    assert output == "42\n"
    assert any(fallback.rglob("*.nbi")) == cached
