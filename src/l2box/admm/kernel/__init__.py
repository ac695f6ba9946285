"""Placeholder until the kernel lands: overwrite freely."""


def pays(*args: object) -> bool:
    return False
