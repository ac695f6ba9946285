"""What describes a link: the keywords of `Link`, the link's flags in every command, and its keys in a config."""

import math
from typing import Annotated, Any

from l2box import checks
from l2box.checks.settings import Flag, Settings, Text, checked
from l2box.checks.syntax import parse_orders

MAX_ADC_BITS = 16
CHANNEL_SETTINGS = ("channel", "power_spread", "power_control", "estimation_error")
SLOT_SETTINGS = ("slot", "interferers")
SLOT_SIZE = {"antennas": 16, "users": 8}  # the commands' default with a slot, which has no pilots for 32 users


def _converter_bits(name: str, value: Any) -> int | None:
    return None if value in (None, math.inf) else checks.integer(name, value, 1, MAX_ADC_BITS)


class LinkSettings(Settings):
    noun = "link setting"

    antennas: Annotated[int, checked(checks.integer, 1, checks.MAX_ANTENNAS)] = 64
    """receive antennas"""
    users: Annotated[int, checked(checks.integer, 1, checks.MAX_USERS)] = 32
    """users, or streams"""
    qam: Annotated[Any, checked(parse_orders)] = 16
    """2, 4, 16, 64, 256 or 1024, or an order for each user, as in 4,16,16,64"""
    channel: Text = "rayleigh"
    """rayleigh, awgn, kronecker:rx=0.6:tx=0.3, rician:k=3, umi, uma, tdl:model=C:ns=100, or a file of matrices or
    columns, with options as in FILE:name=H:axes=bun:split=false"""
    vectors_per_channel: Annotated[int, checked(checks.integer, 1, 2**20)] = 1
    """vectors that share a channel"""
    power_spread: Annotated[float, checked(checks.number, 0, 100)] = 0.0
    """dB between the weakest and the strongest user"""
    power_control: Flag = False
    """give every column of h one energy"""
    estimation_error: Annotated[float, checked(checks.number, -300, 60)] | None = None
    """the power of the error on each entry of h, in dB, such as -20"""
    slot: Text = None
    """send whole slots with pilots, 16x8 by default: block:pilots=24:data=144, or nr with the options prbs=4, dmrs=2,
    type=1, length, speed=0 (m/s), spread (ns), timing=0 (us), offset=0 (Hz) and khz=30"""
    interferers: Annotated[int, checked(checks.integer, 0, checks.MAX_USERS)] = 0
    """with a slot, further transmitters like the users"""
    adc_bits: Annotated[int | None, checked(_converter_bits)] = None
    """quantise each real axis of y with 1 to 16 bits; inf for none"""
