"""Programs that follow the last release's manual keep working."""

import inspect
import pkgutil
from pathlib import Path

import pytest
from examples import reference, run_examples

import l2box

LAST = Path(__file__).parents[1] / "data/937ba1a"
REMOVED = {"l2box.tune": ["fair_noise"]}  # as CHANGELOG.md says


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("page", sorted(LAST.glob("examples/*")), ids=lambda page: page.stem)
def test_its_examples_run_unchanged(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


def test_its_functions_keep_their_arguments():
    for (name,), (arguments,) in reference(LAST / "api.txt", "Functions and classes"):
        positional, _, keywords = (part.replace(",", " ").split() for part in arguments.partition(" *,"))
        positional = [each.strip("*") for each in positional if each != "/"]
        today = list(inspect.signature(pkgutil.resolve_name(name)).parameters)
        assert today[: len(positional)] == positional, name
        assert [each for each in keywords if each.strip("*") not in today] == REMOVED.get(name, []), name


def test_its_types_keep_their_members():
    assert all(
        hasattr(l2box.Detector(), name) for names, _ in reference(LAST / "api.txt", "Detector") for name in names
    )
    for (name,), _, members in reference(LAST / "api.txt", "Values"):
        kind = pkgutil.resolve_name(name)
        assert set(members) <= {*dir(kind), *kind.__annotations__}, name
