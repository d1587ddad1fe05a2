import math
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from numba import njit

from tree_perception.core.compiled import step

pytestmark = pytest.mark.slow

SCRIPT = """
from tree_perception.core.compiled import kernel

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


HELPER = """
from tree_perception.core.compiled import step

FACTOR = {}

@step
def scaled(x):
    return FACTOR * x
"""
CALLER = """
from helper import scaled
from tree_perception.core.compiled import kernel

@kernel
def call(x):
    return scaled(x)

print(call(21), len(getattr(getattr(call, "stats", None), "cache_hits", ())))
"""


def call(folder, factor, **environment):
    """The kernel's answer, and whether it came from the cache."""
    (folder / "helper.py").write_text(HELPER.format(factor))
    if not (script := folder / "caller.py").exists():
        script.write_text(CALLER)
    places = {"NUMBA_CACHE_DIR": str(folder / "cache")} | environment
    return subprocess.check_output([sys.executable, "-B", script], env=os.environ | places, text=True).split()


def test_a_stale_or_emptied_cache_is_compiled_anew(tmp_path):
    assert call(tmp_path, 2) == ["42", "0"]
    assert call(tmp_path, 3) == ["63", "0"]
    for pattern in ("*.nbc", "*.nbi"):
        for path in (emptied := list(tmp_path.rglob(pattern))):
            path.write_bytes(b"")
        assert emptied and call(tmp_path, 3) == ["63", "0"]
    assert call(tmp_path, 3) == ["63", "1"]


def test_what_was_compiled_at_install_serves_a_user_whose_cache_is_elsewhere(tmp_path):
    assert call(tmp_path, 2, NUMBA_CACHE_DIR="") == ["42", "0"]
    assert call(tmp_path, 2) == ["42", "1"]


def test_kernels_run_as_python_for_a_debugger(tmp_path):
    assert call(tmp_path, 2, NUMBA_DISABLE_JIT="1") == ["42", "0"]


def test_a_kernel_from_the_cache_can_be_called_by_one_that_is_compiled_later(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT + "print(kernel(lambda x: twice(x) + 1)(3))")
    places = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for _ in range(2):
        assert subprocess.check_output([sys.executable, script], env=places, text=True) == "42\n7\n"
        for path in (later := list(tmp_path.rglob("*lambda*"))):
            path.unlink()
        assert later and any(tmp_path.rglob("*twice*.nbc"))


@step
def long_sum(values):
    total = 0.0
    for _ in range(24):
        for value in values:
            total += math.sin(value * total) * math.exp(value) + math.log(1 + total * total)
    return total


def test_a_long_step_is_copied_into_its_kernel_so_that_no_other_copy_can_take_its_place():
    thrice = njit(lambda values: long_sum(values) + long_sum(values[1:]) * long_sum(values[2:]))
    assert math.isfinite(thrice(np.ones(4)))
    assert not re.search(r"call .*long_sum", thrice.inspect_llvm(thrice.signatures[0]))


COMMAND = """
import tree_perception.cli.settings as command
from tree_perception.cli.main import main
from tree_perception.core.compiled import kernel

@kernel
def twice(x):
    return 2 * x

command.run = lambda *_: twice(0) + twice(0.0)
main(["settings"])
"""


def test_a_terminal_is_told_once_that_kernels_are_being_compiled(tmp_path):
    (script := tmp_path / "script.py").write_text(COMMAND)
    for times in (1, 0):
        screen, terminal = os.openpty()
        subprocess.run([sys.executable, script], stderr=terminal, check=True)
        os.write(terminal, b"end")
        said = b""
        while not said.endswith(b"end"):
            said += os.read(screen, 4096)
        assert said.count(b"Compiling") == times
        os.close(screen)
        os.close(terminal)
