"""Imports run one way: interface, method, kernel, `_core`."""

import ast
import re
import tomllib
from collections import Counter
from pathlib import Path

import pytest

import skdiffreg

ROOT = Path(skdiffreg.__file__).parent
FILES = sorted(ROOT.rglob("*.py"))
FAMILIES = {"approximation", "deconvolution", "denoising", "segmentation"}
# Each package may import those in the layers below its own.
LAYERS = [{"_core"}, {"operators"}, {"_auto"}, FAMILIES, {"regression"}]
INTERFACE, METHOD, KERNEL = 3, 2, 1


def parts_of(file):
    return file.relative_to(ROOT).with_suffix("").parts


def imports_of(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (tuple(n.split(".")[1:]) for n in names if n.startswith("skdiffreg."))


def layer(parts):
    return next((i for i, names in enumerate(LAYERS) if parts[0] in names), len(LAYERS))


def role(parts):
    if "kernels" in parts:
        return KERNEL
    # Results and rows are plain data, which a method may fill in.
    is_method = len(parts) > 1 and parts[1] != "_tuning" and (ROOT / parts[0] / parts[1]).is_dir()
    return METHOD if is_method or parts[1:2] in [("_results",), ("_rows",)] else INTERFACE


def allowed(source, target):
    if source[0] != target[0]:
        return layer(target) < layer(source) or layer(source) == len(LAYERS)
    if source[1:] == ("_results",):
        return target[1] == "_bands"  # A result refits itself for its band.
    if source[0] in ("_core", "_auto") or role(source) == INTERFACE:
        return True
    # The constants that both solvers of a method follow are plain data too.
    return role(target) <= role(source) or "rules" in target


def test_imports_run_one_way():
    pairs = [(parts_of(file), target) for file in FILES for target in imports_of(file)]
    assert len(pairs) > 100
    assert [pair for pair in pairs if not allowed(*pair)] == []


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("_core.splines", "denoising._results"),
        ("denoising._functions", "approximation._pursuit.fast"),
        ("denoising._signals.model", "denoising._inputs"),
        ("denoising._signals.kernels.fit", "denoising._signals.problem"),
        ("denoising._results", "denoising._signals.problem"),
        ("denoising._estimator", "regression._estimator"),
        ("approximation._estimator", "plotting._fits"),
    ],
)
def test_imports_against_the_direction_are_noticed(source, target):
    assert not allowed(tuple(source.split(".")), tuple(target.split(".")))


@pytest.mark.parametrize(
    "family", ["approximation", "deconvolution", "denoising", "regression", "segmentation"]
)
def test_method_folders_neither_guess_nor_warn(family):
    files = [f for f in FILES if parts_of(f)[0] == family and role(parts_of(f)) != INTERFACE]
    assert len(files) > 10
    targets = [(file.name, target) for file in files for target in imports_of(file)]
    assert [pair for pair in targets if pair[1][0] == "_auto" or "warnings" in pair[1]] == []


def test_a_class_name_has_one_meaning():
    trees = [ast.parse(file.read_text("utf-8")) for file in FILES]
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_oldest_versions_are_those_that_are_declared():
    root = Path(__file__).parent.parent
    declared = dict(re.findall(r'"([^"]+)>=([\d.]+)"', (root / "pyproject.toml").read_text()))
    tested = dict(re.findall(r"(?m)^(\S+)==([\d.]*\d)", (root / ".ci/oldest.txt").read_text()))
    assert {"numpy", "scipy", "scikit-learn", "numba"} <= tested.keys()
    assert tested.items() <= declared.items()


def test_every_dependency_of_the_tests_has_a_tested_version():
    root = Path(__file__).parent.parent
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = [*project["dependencies"], *extras["plot"], *extras["examples"], *extras["test"]]
    bounded = re.findall(r"(?m)^([\w-]+)<", (root / "constraints.txt").read_text())
    assert {re.match(r"[\w-]+", each)[0] for each in declared} - {"skdiffreg"} <= set(bounded)
    assert not any("<" in each for each in declared)
