"""Print constants.hpp, the core's copy of l2box/constants.py."""

import runpy
import sys
from pathlib import Path


def header() -> str:
    source = runpy.run_path(str(Path(__file__).parents[1] / "l2box/constants.py"))
    named = {f"k{name.title().replace('_', '')}": value for name, value in source.items() if name.isupper()}
    whole = [f"constexpr int {name} = {value};" for name, value in named.items() if isinstance(value, int)]
    real = [f"constexpr L2BOX_REAL {name} = {value};" for name, value in named.items() if isinstance(value, float)]
    lines = [
        "// Written by `make constants` from l2box/constants.py, which explains each number.",
        "#pragma once\n",
        "namespace l2box {\n",
        *whole,
        "\n#ifdef L2BOX_REAL",
        "namespace L2BOX_VARIANT {\n",
        *real,
        "\n}  // namespace L2BOX_VARIANT",
        "#endif\n",
        "}  // namespace l2box\n",
    ]
    return "\n".join(lines)


if __name__ == "__main__":
    sys.stdout.write(header())
