"""Detectors as users name them: `name:option=value`, where the name is a detector's, a checkpoint's or their code's."""

import os
from importlib import import_module
from typing import Any

from l2box import checks
from l2box.catalog.kinds import DETECTORS, GENERAL, PEERS, RECEIVER_OPTIONS
from l2box.catalog.own import as_detector, import_attribute, names_code
from l2box.catalog.saved import load_weights, restore, trained_orders
from l2box.checks.syntax import parse_source
from l2box.detector import Detector
from l2box.files.atomic import File
from l2box.files.checkpoints import read_checkpoint
from l2box.files.shipped import checkpoint_names
from l2box.general.building import build, option_names
from l2box.qam import Orders, Qam
from l2box.receiver import Receiver

NAMES = ("general", *DETECTORS, *PEERS)


def load(source: File, /, qam: "Orders | None" = None, into: Any = None, **options: Any) -> Any:
    """Return a detector or a receiver by its name, or from a checkpoint. A checkpoint's parameters come frozen.

    Args:
        source: a name from `l2box list`, a checkpoint's path, or your own `my_module:attribute`. Options may
            follow, as on the command line: "kbest:k=64".
        qam: 2, 4, 16, 64, 256 or 1024, or a list with an order for each user. The default is 16, or a checkpoint's own,
            which the highest of a list must be. For "general", the highest order picks the checkpoint.
        into: your own detector, or its class, to receive a checkpoint's weights.
        options: the detector's. Of a checkpoint's, only `backend`, `guard`, `tolerance`, `shallow` and those of the
            search can change. A receiver takes `rounds`, `fading` and `detector`, which is a name or a built one,
            and hands any other option to that detector.

    >>> load("kbest:k=64", qam=4).options
    {'qam': 4, 'k': 64}
    """
    return Spec(source, **options | ({} if into is None else {"into": into})).load(qam)


def new_receiver(qam: "Orders | None", options: checks.Record) -> Receiver:
    """An untrained receiver, with `general` inside unless the option `detector` names or holds another."""
    others = dict(options)
    own = {name: others.pop(name) for name in RECEIVER_OPTIONS if name in others}
    detector = own.pop("detector", "general")
    if isinstance(detector, str | os.PathLike):
        detector = load(detector, qam, **others)
    else:
        checks.known("receiver option", others, RECEIVER_OPTIONS)
    return Receiver(detector, **own)


class Spec:
    """A detector that is named but not yet built, so that it can settle the link whose QAM order it will take.

    It reads a checkpoint once, however often it is loaded.
    """

    def __init__(self, source: File, /, **options: Any) -> None:
        if not isinstance(source, str | os.PathLike):
            raise ValueError(f"a detector is given by a name or a checkpoint's path, got {source!r}")
        self.text, is_text = os.fspath(source), isinstance(source, str)
        self.name, written = parse_source(self.text) if is_text else (self.text, {})
        if twice := written.keys() & options:
            raise ValueError(f"the option {min(twice)} is given twice: in {self.text!r}, and as a keyword")
        self.options = written | options
        orders = self.options.pop("qam", None)
        self.qam = self._stated = None if orders is None else Qam(orders)  # the order that the spec settles, if any

        self._code = self._saved = None
        trained_on = {}
        if is_text and names_code(self.name):
            self._code = import_attribute(self.name)
            if isinstance(self._code, Detector):
                self.qam, trained_on = self._code.qam, self._code.trained_on or {}
        elif not (is_text and self.name in NAMES):
            self._refuse_unknown()
            self._saved = read_checkpoint(self.name)
            trained_on = self._saved.link
            if self._saved.kind != "receiver":  # which serves any order
                self.qam = self._stated or trained_orders(self._saved)
        self.trained_on = trained_on if "antennas" in trained_on else {}  # a mixture of links is none

    def load(self, qam: "Orders | None" = None) -> Any:
        """The detector. Without `qam`, it has its own order."""
        wanted = None if qam is None else Qam(qam)
        detector = self._build(self._stated or wanted)
        for orders in filter(None, (self._stated, wanted)):
            orders.require_of(self.text, detector.qam)
        return detector

    def _build(self, qam: Qam | None) -> Detector | Receiver:
        name, options, saved = self.name, self.options, self._saved
        if saved and saved.kind == "receiver":
            stored = {option: saved.detector.get(option) for option in ("rounds", "fading")}
            return load_weights(saved, new_receiver(qam, stored | options), given=False)
        if saved or name == "general":
            return restore(saved or read_checkpoint(GENERAL[qam.order if qam else 16]), qam=qam, **options)
        if "into" in options:
            raise ValueError(f"into receives a checkpoint's weights, but {name} is no checkpoint")
        orders = {"qam": qam.plain} if qam else {}
        if name in PEERS:
            return import_module("l2box.sionna").Peer(name.removeprefix("sionna-"), **orders, **options)
        if name in DETECTORS:
            checks.known(f"{name} option", options, option_names(DETECTORS[name]))
            return build(DETECTORS[name], **orders, **options)
        return as_detector(name, self._code, options, orders)

    def _refuse_unknown(self) -> None:
        name, known = self.name, [*NAMES, *checkpoint_names()]
        if os.path.exists(name) or os.path.dirname(name) or name.endswith(".ckpt"):
            return
        first, colon, rest = name.partition(":")
        if colon and first in known:
            raise ValueError(f"cannot read {rest!r} in {self.text!r}: options are written name=value")
        checks.known("detector or checkpoint", [name], known)
