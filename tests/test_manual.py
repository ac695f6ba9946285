"""The manual's examples run as written, its links lead somewhere, and its reference matches the code.

`sh` and `python` blocks are the quick examples. Long commands stand in `text` blocks.
"""

import inspect
import pkgutil
import re
import runpy
import shlex
from pathlib import Path

import pytest

import l2box
from l2box.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOT_RUN = ("make", "tensorboard", "pip", "python3", ".")  # they install, or serve until stopped


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            if "--trainer.devices" in arguments:  # it starts this very program again; tests/training covers it
                continue
            assert program in NOT_RUN or (program == "l2box" and main(arguments) == 0), line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def reference(title):
    """The rows of one table in docs/api.md, with the code in each cell."""
    section = (ROOT / "docs/api.md").read_text(encoding="utf-8").partition(f"## {title}\n")[2].partition("\n## ")[0]
    rows = [line.split("|")[1:-1] for line in section.splitlines() if line.startswith("| `")]
    assert rows
    return [[re.findall("`(.*?)`", cell) for cell in row] for row in rows]


def test_the_reference_lists_every_public_name_with_its_arguments():
    listed = {name: arguments for (name,), (arguments,) in reference("Functions and classes")}
    for name, arguments in listed.items():
        signature = inspect.signature(pkgutil.resolve_name(name))
        bare = [each.replace(default=each.empty, annotation=each.empty) for each in signature.parameters.values()]
        assert str(inspect.Signature(bare)) == f"({arguments})", name
    documented = [pkgutil.resolve_name(name) for name in (*listed, *(row[0][0] for row in reference("Values")))]
    for module in (l2box, l2box.export, l2box.plots, l2box.signals, l2box.sionna):
        assert [name for name in module.__all__ if getattr(module, name) not in documented] == []


def test_the_members_in_the_reference_exist():
    assert all(hasattr(l2box.Detector(), name) for names, _ in reference("Detector") for name in names)
    for (name,), _, members in reference("Values"):
        kind = pkgutil.resolve_name(name)
        assert set(members) <= {*dir(kind), *kind.__annotations__}, name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_tables_are_those_of_the_committed_counts(page, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs/measure")
    text = page.read_text(encoding="utf-8")
    assert runpy.run_path(str(ROOT / "docs/measure/__main__.py"))["filled"](text) == text
