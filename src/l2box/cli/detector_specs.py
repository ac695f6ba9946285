"""Detectors as the command line names them."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import l2box
from l2box.cli.link_flags import link_options

SPEC_HELP = "a name or checkpoint, with options as in kbest:k=64, or your own my_module:attribute"


def load_detector(spec: str, qam: Any = None) -> Any:
    return l2box.load(spec, qam)


def link_for(specs: Sequence[str], args: argparse.Namespace) -> Any:
    from l2box import catalog

    with warnings.catch_warnings(record=True, action="always") as caught:
        link = catalog.link_for(map(catalog.Spec, specs), **link_options(args))
    for each in caught:
        print(f"l2box: warning: {each.message}", file=sys.stderr)
    return link


def implied_by(specs: Sequence[str]) -> dict[str, Any]:
    from l2box.catalog import Spec

    return next((link for spec in specs if (link := Spec(spec).own_link)), {})
