"""The code blocks of the README and the manual run, and their links lead somewhere."""

import inspect
import re
from pathlib import Path

import pytest

import skdiffreg
from skdiffreg import datasets, metrics, operators, plotting

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_code_blocks_run(page):
    namespace = {}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), namespace)


def test_readme_links_lead_to_files():
    links = re.findall(r"\]\(([^)#]+)", PAGES[0].read_text("utf-8"))
    assert links
    assert [link for link in links if not (ROOT / link).exists()] == []


@pytest.mark.parametrize(
    "module", [skdiffreg, datasets, metrics, operators, plotting], ids=lambda m: m.__name__
)
def test_every_public_name_has_an_example(module):
    lacking = [
        name for name in module.__all__ if ">>>" not in inspect.getdoc(getattr(module, name))
    ]
    assert lacking == []


def test_the_papers_page_names_real_tests():
    named = re.findall(r"`([\w/]+\.py)::(\w+)`", (ROOT / "docs/papers.md").read_text("utf-8"))
    assert named
    for file, test in named:
        assert f"def {test}(" in (ROOT / "tests" / file).read_text("utf-8")


def test_the_papers_page_names_real_files():
    named = re.findall(r"; `([\w/]+\.py)`", (ROOT / "docs/papers.md").read_text("utf-8"))
    assert named
    assert [file for file in named if not (ROOT / "skdiffreg" / file).exists()] == []
