"""Read the manual's pages: run their examples, and list their reference."""

import re
import shlex

from l2box.cli.main import main

NOT_RUN = ("make", "tensorboard", "pip", "python3", ".")  # they install, or serve until stopped


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run_examples(page):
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


def reference(page, title):
    """The rows of one table in the API reference, with the code in each cell."""
    section = page.read_text(encoding="utf-8").partition(f"## {title}\n")[2].partition("\n## ")[0]
    rows = [line.split("|")[1:-1] for line in section.splitlines() if line.startswith("| `")]
    assert rows
    return [[re.findall("`(.*?)`", cell) for cell in row] for row in rows]
