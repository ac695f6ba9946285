"""What the core shares with Python comes from one source."""

import runpy
from pathlib import Path

CORE = Path(__file__).parents[2] / "src/core"


def test_the_cores_constants_are_those_of_python():
    assert runpy.run_path(str(CORE / "constants.py"))["header"]() == (CORE / "constants.hpp").read_text()
