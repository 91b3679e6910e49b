import os
import subprocess
import sys

STEP = """
from skdiffreg._core.running.jit import kernel_step

@kernel_step
def value():
    return {}
"""
WHOLE = """
import piece
from piece import value
from skdiffreg._core.running.jit import kernel_with_steps

@kernel_with_steps(piece)
def whole():
    return value()

print(whole())
"""


def test_a_changed_step_is_compiled_again(tmp_path):
    (tmp_path / "whole.py").write_text(WHOLE)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for value in ("1", "22"):
        (tmp_path / "piece.py").write_text(STEP.format(value))
        command = [sys.executable, tmp_path / "whole.py"]
        assert subprocess.check_output(command, env=environment, text=True).strip() == value
    assert list(tmp_path.rglob("*whole*.nbc"))
