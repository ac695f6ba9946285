"""The small notations shared by flags and configs: SNR lists, QAM orders and `name:option=value`."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from l2box import checks

ALL_ORDERS = (2, 4, 16, 64, 256, 1024)
MAX_SNR_POINTS = 1000
_WORDS = {"true": True, "false": False, "none": None}


def parse_snr(snr: Any) -> list[float]:
    """SNRs in dB from a number, a sequence, or text such as `10,12,15`, `a:b` or `a:step:b`."""
    if isinstance(snr, str):
        values = [value for part in _items(snr) for value in _snr_range(part, snr)]
    else:
        snr = checks.plain(snr)
        values = list(snr) if isinstance(snr, Iterable) else [snr]
    if not 1 <= len(values) <= MAX_SNR_POINTS:
        raise ValueError(f"snr must hold 1 to {MAX_SNR_POINTS} values, got {len(values)}")
    return [_decibels(value) for value in values]


def parse_snr_ends(snr: Any) -> tuple[float, float]:
    """The lowest and highest SNR named. The end of `a:b` counts even where unit steps would miss it."""
    values = parse_snr(snr)
    if isinstance(snr, str) and snr.count(":") == 1 and "," not in snr:
        values += parse_snr(snr.replace(":", ","))
    return min(values), max(values)


def _decibels(value: Any) -> float:
    return checks.number("snr", value, -checks.MAX_DB, checks.MAX_DB) + 0.0  # adding zero turns -0 into 0


def _snr_range(part: str, whole: str) -> list[float]:
    try:
        fields = [float(field) for field in part.split(":")]
    except ValueError:
        fields = []
    if not 1 <= len(fields) <= 3:
        raise ValueError(f"cannot read snr {whole!r}: write 20, 10,12,15, 10:20 or 10:2:20")
    start, *middle = map(_decibels, fields)
    if not middle:
        return [start]
    step, stop = middle if len(middle) == 2 else (1.0, middle[0])
    if step == 0 or (stop - start) / step < 0:
        raise ValueError(f"the snr range {part!r} is empty: its form is start:step:end")
    steps = (stop - start) / step + 1e-9
    if steps >= MAX_SNR_POINTS:
        raise ValueError(f"the snr range {part!r} has more than {MAX_SNR_POINTS} points")
    return [round(start + index * step, 9) for index in range(math.floor(steps) + 1)]


def parse_range(name: str, value: Any, *limits: float) -> tuple[Any, Any]:
    """The ends of `a..b`, `a:b` or `[a, b]`. A number is both ends.

    >>> parse_range("users", "4..16"), parse_range("users", 8)
    ((4, 16), (8, 8))
    """
    ends = list(map(parse_value, re.split(r"\.\.|:", value))) if isinstance(value, str) else checks.listed(value)
    if len(ends) not in (1, 2):
        raise ValueError(f"{name} must be a number or a range such as 4..16, got {value!r}")
    if checks.number(name, ends[0], *limits) > checks.number(name, ends[-1], *limits):
        raise ValueError(f"the range {value!r} of {name} is empty: write its lower end first")
    return ends[0], ends[-1]


def parse_orders(name: str, qam: Any) -> int | tuple[int, ...]:
    """The order in `16`, `16-QAM`, `qam16`, `QPSK` or `BPSK`; or the orders in a list, or in `4,16`."""
    given = _items(qam) if isinstance(qam, str) else checks.listed(getattr(qam, "plain", qam))
    checks.integer(f"the number of orders in {name}", len(given), 1, checks.MAX_USERS)
    orders = tuple(_order(name, each) for each in given)
    return orders if len(orders) > 1 else orders[0]


def _order(name: str, value: Any) -> int:
    if isinstance(value, str):
        match = re.fullmatch(r"(?:qam[-_ ]?)?([0-9]{1,6})(?:[-_ ]?qam)?", text := value.strip().lower())
        value = int(match[1]) if match else {"bpsk": 2, "qpsk": 4}.get(text, value)
    if checks.plain(value) not in ALL_ORDERS:
        raise ValueError(f"{name} must be 2 (BPSK), 4, 16, 64, 256 or 1024, got {value!r}")
    return ALL_ORDERS[ALL_ORDERS.index(value)]


def parse_spec(spec: str) -> tuple[str, checks.Record]:
    """Split `name:a=1:b=2,3`. The name keeps any colons before the first option, as a path may have them."""
    parts = spec.split(":")
    first = next((i for i, part in enumerate(parts) if i and "=" in part and "\\" not in part), len(parts))
    options: checks.Record = {}
    # The value of `into` is a class, written module:attribute.
    for part in re.findall(r":(into=[\w.]+:[\w.]+(?=:|$)|[^:]*)", "".join(f":{part}" for part in parts[first:])):
        key, _, text = part.partition("=")
        key = key.strip().replace("-", "_")
        if not key or not text.strip():
            raise ValueError(f"cannot read {part!r} in {spec!r}: options are written name=value")
        if key in options:
            raise ValueError(f"the option {key} is given twice in {spec!r}")
        options[key] = parse_value(text)
    return ":".join(parts[:first]), options


def parse_source(spec: str) -> tuple[str, checks.Record]:
    """As `parse_spec`, where the name may be a file's: `~` is expanded, and an existing file is taken whole."""
    spec = os.path.expanduser(spec)
    return (spec, {}) if os.path.isfile(spec) else parse_spec(spec)


def parse_value(text: str) -> Any:
    """A number, true, false, none, a comma-separated list of those, or else the text itself."""
    text = text.strip()
    if "," in text:
        return list(map(parse_value, _items(text)))
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return _WORDS.get(text.lower(), text)


def _items(text: str) -> list[str]:
    """Of a list with commas, and perhaps brackets."""
    return text.strip().strip("[]").split(",")


def format_spec(name: str, options: Mapping[str, Any]) -> str:
    """The inverse of `parse_spec`."""

    def text(value: Any) -> str:
        return ",".join(each if isinstance(each, str) else str(each).lower() for each in checks.listed(value))

    return ":".join([name, *(f"{key}={text(value)}" for key, value in options.items())])
