"""Read and write configs. Scalars are read as flags are, so that `17:23`, `'1e-3'` and `4,16` mean the same in both."""

import json
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from l2box import checks
from l2box.checks.syntax import parse_value
from l2box.files.atomic import written

MAX_BYTES = 2**16
MAX_VALUES = 2**14  # bounds what aliases can expand to
_WORDS = {"": None, "~": None, "null": None, "yes": True, "on": True, "no": False, "off": False}
# DOS ends a file with Ctrl-Z, web pages paste as no-break spaces, and YAML refuses tabs.
_TYPED = str.maketrans({"\x1a": "", "\xa0": " ", "\t": "    "})


def read_yaml(path: Path) -> checks.Record:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError("it is too large to be a config")
        data = path.read_bytes()
        text = data.decode(json.detect_encoding(data)).translate(_TYPED)
        documents = [_plain(each, count()) for each in YAML(typ="base", pure=True).load_all(text) if each]
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    except MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{path}{line} is not valid YAML: {error.problem}") from error
    except (YAMLError, UnicodeError, RecursionError, OverflowError, AssertionError, TypeError) as error:
        raise ValueError(f"{path} is not YAML text in UTF-8 or UTF-16") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise ValueError(f"{path} must hold one set of `key: value` lines")
    return documents[0]


def write_yaml(path: Path, settings: checks.Record) -> None:
    """Write a new file. Of several writers, all but the first fail."""
    yaml = YAML(typ="safe", pure=True)
    yaml.representer.sort_base_mapping_type_on_output, yaml.width = False, MAX_BYTES
    with written(path, overwrite=False, remedy="wait for the run that has just written it") as scratch:
        yaml.dump(dict(settings), scratch)


def _plain(node: Any, made: Iterator[int]) -> Any:
    if next(made) > MAX_VALUES or node is None:  # an alias inside its own anchor is loaded as None
        raise ValueError("a value is too long or too deeply nested")
    if isinstance(node, list):
        return [_plain(item, made) for item in node]
    if isinstance(node, dict):
        names = [str(key).replace("-", "_") for key in node]
        checks.distinct("{} is given twice", names)
        return {name: _plain(value, made) for name, value in zip(names, node.values(), strict=True)}
    word = node.strip().lower()
    value = _WORDS[word] if word in _WORDS else parse_value(node)
    # Only numbers are split at commas: a file's name may hold one.
    return node if isinstance(value, list) and any(isinstance(item, str) for item in value) else value
