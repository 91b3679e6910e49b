import os
import subprocess
import sys

PART = """
from skdiffreg.approximation._kernels._parts import part

@part
def value():
    return {}
"""
WHOLE = """
import piece
from piece import value
from skdiffreg.approximation._kernels._parts import kernel_with_parts

@kernel_with_parts(piece)
def whole():
    return value()

print(whole())
"""


def test_a_changed_part_is_compiled_again(tmp_path):
    (tmp_path / "whole.py").write_text(WHOLE)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for value in ("1", "22"):
        (tmp_path / "piece.py").write_text(PART.format(value))
        command = [sys.executable, tmp_path / "whole.py"]
        assert subprocess.check_output(command, env=environment, text=True).strip() == value
    assert list(tmp_path.rglob("*whole*.nbc"))
