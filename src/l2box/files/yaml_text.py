"""Read YAML as people mean it.

YAML 1.1 takes `17:23` for the number 1043, `010` for 8 and `1e-3` for text. So PyYAML only parses the
structure here, and `parse_value` reads the scalars, as it does for flags.
"""

from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from l2box.syntax import parse_value

MAX_BYTES = 2**16
MAX_DEPTH = 4
MAX_ITEMS = 64
MAX_VALUES = 2**14  # bounds what aliases can expand to
_WORDS = {"": None, "~": None, "null": None, "yes": True, "on": True, "no": False, "off": False}


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping in a file of UTF-8 or, with a byte-order mark, UTF-16."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is too large to be a config")
    try:
        documents = [_plain(node, 0, count()) for node in yaml.compose_all(_text(data), yaml.BaseLoader)]
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{path}{line} is not valid YAML: {error.problem}") from error
    except (yaml.YAMLError, UnicodeError, RecursionError, OverflowError) as error:
        raise ValueError(f"{path} is not YAML text in UTF-8 or UTF-16") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    documents = [document for document in documents if document is not None]
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise ValueError(f"{path} must hold one set of `key: value` lines")
    return documents[0]


def _text(data: bytes) -> str:
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    # DOS ends a file with Ctrl-Z, web pages paste as no-break spaces, and PyYAML refuses tabs.
    return text.rstrip("\x1a").replace("\xa0", " ").expandtabs(4)


def _plain(node: yaml.Node, depth: int, made: Iterator[int]) -> Any:
    too_many = next(made) > MAX_VALUES
    if isinstance(node, yaml.ScalarNode):
        word = node.value.strip().lower()
        value = _WORDS[word] if word in _WORDS else parse_value(node.value)
        # Only numbers are split at commas: a file's name may hold one.
        return node.value if isinstance(value, list) and any(isinstance(item, str) for item in value) else value
    if depth >= MAX_DEPTH or len(node.value) > MAX_ITEMS or too_many:
        raise ValueError(f"line {node.start_mark.line + 1} starts a value that is too long or too deeply nested")
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, depth + 1, made) for item in node.value]
    mapping: dict[str, Any] = {}
    for key, value in node.value:
        name = key.value.replace("-", "_") if isinstance(key, yaml.ScalarNode) else "?"
        if name in mapping:
            raise ValueError(f"{name} is given twice")
        mapping[name] = _plain(value, depth + 1, made)
    return mapping
