"""The manual's examples run as written, its links lead somewhere, and its reference matches the code.

`sh` and `python` blocks are the quick examples. Long commands stand in `text` blocks.
"""

import inspect
import pkgutil
import re
import runpy
from pathlib import Path

import pytest
from examples import blocks, reference, run_examples

import l2box

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
API = ROOT / "docs/api.md"


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_reference_lists_every_public_name_with_its_arguments():
    listed = {name: arguments for (name,), (arguments,) in reference(API, "Functions and classes")}
    for name, arguments in listed.items():
        signature = inspect.signature(pkgutil.resolve_name(name))
        bare = [each.replace(default=each.empty, annotation=each.empty) for each in signature.parameters.values()]
        assert str(inspect.Signature(bare)) == f"({arguments})", name
    documented = [pkgutil.resolve_name(name) for name in (*listed, *(row[0][0] for row in reference(API, "Values")))]
    for module in (l2box, l2box.export, l2box.plots, l2box.signals, l2box.sionna):
        assert [name for name in module.__all__ if getattr(module, name) not in documented] == []


def test_the_members_in_the_reference_exist():
    assert all(hasattr(l2box.Detector(), name) for names, _ in reference(API, "Detector") for name in names)
    for (name,), _, members in reference(API, "Values"):
        kind = pkgutil.resolve_name(name)
        assert set(members) <= {*dir(kind), *kind.__annotations__}, name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_tables_are_those_of_the_committed_counts(page, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs/measure")
    text = page.read_text(encoding="utf-8")
    assert runpy.run_path(str(ROOT / "docs/measure/__main__.py"))["filled"](text) == text
