"""The flags that describe a link, shared by the subcommands."""

import argparse
from typing import Any

from l2box.syntax import parse_qam, parse_value

_NAMES = (
    "antennas",
    "users",
    "qam",
    "channel",
    "vectors_per_channel",
    "power_spread",
    "power_control",
    "estimation_error",
    "slot",
    "interferers",
    "adc_bits",
)


def add_link_flags(parser: argparse.ArgumentParser, *, slots: bool = False) -> None:
    link = parser.add_argument_group("link")
    link.add_argument("--antennas", type=int, metavar="B", help="receive antennas")
    link.add_argument("--users", type=int, metavar="U", help="users, or streams")
    link.add_argument(
        "--qam", type=parse_qam, help="2, 4, 16, 64, 256 or 1024, or an order for each user, as in 4,16,16,64"
    )
    link.add_argument(
        "--channel",
        help="rayleigh (default), awgn, kronecker:rx=0.6:tx=0.3, rician:k=3, umi, uma, tdl:model=C:ns=100, or a file "
        "of matrices or columns, with options as in FILE:name=H:axes=bun:split=false",
    )
    link.add_argument("--vectors-per-channel", type=int, metavar="M", help="vectors that share a channel")
    link.add_argument("--power-spread", type=float, metavar="DB", help="range of the users' powers")
    link.add_argument(
        "--power-control", action=argparse.BooleanOptionalAction, help="give every column of h one energy"
    )
    link.add_argument("--estimation-error", type=float, metavar="DB", help="error power per entry of h, such as -20")
    link.add_argument(
        "--adc-bits", type=parse_value, metavar="N", help="quantise each real axis of y with 1 to 16 bits; inf for none"
    )
    if slots:
        link.add_argument(
            "--slot",
            help="send whole slots with pilots, 16x8 by default: block:pilots=24:data=144, or nr with the options "
            "prbs=4, dmrs=2, type=1, length, speed=0 (m/s), spread (ns), timing=0 (us), offset=0 (Hz) and khz=30",
        )
        link.add_argument("--interferers", type=int, metavar="N", help="with --slot, transmitters like the users")


def link_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `Link` that the user gave."""
    return {name: getattr(args, name) for name in _NAMES if getattr(args, name, None) is not None}
