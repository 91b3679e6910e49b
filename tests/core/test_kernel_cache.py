"""Compiling: the cache and its failures, other numbas, and no numba at all."""

import errno
import importlib
import os
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core import caching, codegen, cpu, options
from sklearn.base import clone

from skdiffreg._core.running import jit, kernel_cache
from skdiffreg._core.running.bare import bare, local_square
from tests.core.test_process import run_python
from tests.estimators import ALL, X

FILES = {
    "toy_rules": "FACTOR = {factor}",
    "toy_step": """
from skdiffreg._core.running.bare import local_vector
from skdiffreg._core.running.jit import kernel_step
from toy_rules import FACTOR

@kernel_step
def step(x):
    zeros = local_vector((0, 1))
    zeros[1] += FACTOR * x
    return zeros[0] + zeros[1] + {term}
""",
    "toy_whole": """
from skdiffreg._core.running.jit import workspace_kernel
from toy_step import step

@workspace_kernel
def whole(x):
    return step(x)
""",
}


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Import `factor * x + term`, spread over three files, as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def load(factor=2, term=1):
        for name, text in FILES.items():
            path, source = tmp_path / f"{name}.py", text.format(factor=factor, term=term)
            if not path.exists() or path.read_text() != source:
                path.write_text(source)
            sys.modules.pop(name, None)
        kernel_cache._checksum.cache_clear()
        importlib.invalidate_caches()
        return importlib.import_module("toy_whole").whole

    return load


def comes_from_disk(whole):
    assert whole(3.0) == 7
    return bool(whole.stats.cache_hits)


def test_a_change_in_another_file_is_compiled_and_nothing_else(fresh_kernel):
    assert not comes_from_disk(fresh_kernel())
    assert comes_from_disk(fresh_kernel())
    assert fresh_kernel(term=5)(3.0) == 11
    assert fresh_kernel(factor=4, term=5)(3.0) == 17


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_cache_is_written_anew(fresh_kernel, tmp_path, suffix, kept):
    fresh_kernel()(3.0)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:kept])
    assert not comes_from_disk(fresh_kernel())
    assert comes_from_disk(fresh_kernel())


@pytest.mark.parametrize("refused", [".nbc", (".nbi", ".nbc")])
def test_a_full_disk_neither_fails_nor_revives_older_code(
    fresh_kernel, tmp_path, monkeypatch, refused
):
    def replace(source, target, replace=os.replace):
        if target.endswith(refused):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    assert fresh_kernel(term=9)(3.0) == 15
    next(tmp_path.rglob("*.nbi")).unlink()
    monkeypatch.setattr(os, "replace", replace)
    assert not comes_from_disk(fresh_kernel())
    assert not comes_from_disk(fresh_kernel())


def test_an_interrupted_save_revives_no_other_kernel(fresh_kernel, tmp_path, monkeypatch):
    def replace(source, target, replace=os.replace):
        if target.endswith(".nbc"):
            raise KeyboardInterrupt
        replace(source, target)

    assert fresh_kernel(term=9)(3.0) == 15
    with monkeypatch.context() as interrupted:
        interrupted.setattr(os, "replace", replace)
        next(tmp_path.rglob("*.nbi")).unlink()  # An upgrade empties the index, and leaves the code.
        with pytest.raises(KeyboardInterrupt):
            fresh_kernel()(3.0)
    assert not comes_from_disk(fresh_kernel())
    assert comes_from_disk(fresh_kernel())


def test_a_numba_without_its_private_parts_gives_the_same_results(fresh_kernel, monkeypatch):
    fresh_kernel()(3.0)
    monkeypatch.delattr(caching, "FunctionCache")
    monkeypatch.setattr(numba, "__version__", "0.99.0")
    monkeypatch.delattr(codegen, "JITCodeLibrary")
    for name in ("_nrt", "no_cfunc_wrapper", "forceinline", "no_rewrites"):
        for owner in (options.DefaultOptions, *cpu.CPUTargetOptions.__mro__):
            if name in vars(owner):
                monkeypatch.delattr(owner, name)
    with pytest.raises(KeyError, match="Unrecognized options"):
        jit.workspace_kernel(lambda: 1)()
    spec = importlib.util.find_spec(jit.__name__)
    monkeypatch.setitem(sys.modules, jit.__name__, importlib.util.module_from_spec(spec))
    spec.loader.exec_module(sys.modules[jit.__name__])
    assert not comes_from_disk(fresh_kernel())
    assert fresh_kernel(term=5)(3.0) == 11


def test_every_estimator_runs_without_compiling(tmp_path):
    code = f"""
        import warnings, numpy as np
        from tests.estimators import ALL, X
        warnings.simplefilter("error")
        np.savez({str(tmp_path / "rows")!r}, *[each.fit_transform(X[:1]) for each in ALL.values()])
    """
    run_python(code, NUMBA_DISABLE_JIT="1")
    with np.load(tmp_path / "rows.npz") as stored:
        for found, estimator in zip(stored.values(), ALL.values(), strict=True):
            np.testing.assert_allclose(found, clone(estimator).fit_transform(X[:1]), atol=1e-3)


def test_the_import_needs_no_event_of_numba():
    run_python("""
        import numba.core.event
        numba.core.event.register = None
        import skdiffreg
    """)


class Workspace(NamedTuple):
    levels: tuple
    counts: np.ndarray
    blocks: np.ndarray
    flags: np.ndarray


def turn_blocks(space):
    space, square = bare(space, space.levels), local_square(space.levels)
    for s in range(len(space.counts)):
        for q in range(len(space.levels)):
            square[q, 2 - q] += space.blocks[s, q, 1] * space.counts[s]
            space.blocks[s, 2, q] = square[q, 2 - q] + square[0, 0]
        space.counts[s] = space.flags[s]


@pytest.mark.parametrize("decorator", [jit.kernel, jit.workspace_kernel])
def test_bare_arrays_act_as_numpy_arrays_do(decorator, monkeypatch):
    monkeypatch.setattr(jit, "attach_cache", lambda dispatcher: None)
    compiled, plain = (
        Workspace((0, 1, 2), np.arange(4), np.arange(36.0).reshape(4, 3, 3), np.arange(4) > 1)
        for _ in range(2)
    )
    decorator(turn_blocks)(compiled)
    turn_blocks(plain)
    np.testing.assert_equal(tuple(compiled), tuple(plain))
    assert sys.getrefcount(compiled.flags) == sys.getrefcount(plain.flags)
