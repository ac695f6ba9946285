"""The flags that several subcommands share. Those of a link or a run come from its typed settings."""

import argparse
from collections.abc import Collection
from pathlib import Path
from typing import Any

from l2box import checks
from l2box.checks.settings import Settings
from l2box.checks.syntax import parse_value
from l2box.link.settings import SLOT_SETTINGS, LinkSettings

SPEC_HELP = (
    "a name or checkpoint, with options as in kbest:k=64; your own my_module:attribute; "
    "or a checkpoint of your own class, as CKPT:into=my_module:Mine"
)


def add_flags(group: Any, model: type[Settings], prefix: str = "", without: Collection[str] = ()) -> None:
    """A flag for each of these settings that has a description. One that is not given is absent from the result."""
    for name, field in model.model_fields.items():
        form: checks.Record = {"type": str if "text" in field.metadata else parse_value, "metavar": name.upper()}
        if field.annotation is bool:
            form = {"action": "store_true" if "switch" in field.metadata else argparse.BooleanOptionalAction}
        elif "repeats" in field.metadata:
            form["action"] = "append"
        if field.description and name not in without:
            flag = f"--{prefix}{name if prefix else name.replace('_', '-')}"
            default = (
                ""
                if field.default in (None, ()) or "switch" in field.metadata
                else f" (default: {str(field.default).lower()})"
            )
            group.add_argument(flag, default=argparse.SUPPRESS, help=field.description + default, **form)


def given(args: argparse.Namespace, model: type[Settings] = LinkSettings, prefix: str = "") -> checks.Record:
    """The settings whose flags the user gave."""
    return {name: getattr(args, prefix + name) for name in model.model_fields if prefix + name in args}


def add_link_flags(parser: argparse.ArgumentParser, *, slots: bool = False) -> None:
    add_flags(parser.add_argument_group("link"), LinkSettings, without=() if slots else SLOT_SETTINGS)


def add_output(group: Any, flag: str, about: str) -> None:
    group.add_argument(flag, metavar="FILE", type=path, help=about)


def path(text: str) -> Path:
    return checks.path("a file", text)
