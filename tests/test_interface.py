"""Every released name stays. A new public name is a promise, so it is added here on purpose."""

import json
from importlib import import_module
from pathlib import Path

import pytest

import torchst as st

ROOT = Path(__file__).parents[1]
RELEASED = json.loads((ROOT / "tests" / "fixtures" / "public_names.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_the_public_names_are_the_listed_ones_and_are_documented(name):
    module = import_module(name)
    assert sorted(module.__all__) == RELEASED[name]
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    assert [one for one in module.__all__ if getattr(module, one) is None or one not in manual] == []


def test_every_public_module_is_listed():
    modules = [name for name in st.__all__ if isinstance(getattr(st, name), type(st))]
    assert sorted(RELEASED) == ["torchst", *(f"torchst.{name}" for name in sorted(modules))]


def test_the_citation_has_this_version():
    assert f"\nversion: {st.__version__}\n" in (ROOT / "CITATION.cff").read_text()
