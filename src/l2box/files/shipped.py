"""Where the shipped configs and checkpoints are."""

from pathlib import Path

from l2box import checks


def config_names() -> list[str]:
    return sorted(path.stem for path in _folder("configs").glob("*.yaml"))


def checkpoint_names() -> list[str]:
    return sorted(path.stem for path in _folder("checkpoints").glob("*.ckpt"))


def config_path(name: str) -> Path:
    """The shipped config of that name, or else `name` as a path."""
    return _folder("configs") / f"{name}.yaml" if name in config_names() else checks.path("config", name)


def checkpoint_path(name: str) -> Path:
    """The shipped checkpoint of that name, or else `name` as a path."""
    return _folder("checkpoints") / f"{name}.ckpt" if name in checkpoint_names() else checks.path("checkpoint", name)


def _folder(kind: str) -> Path:
    """Inside the package when installed from a wheel, and at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    in_wheel = package / "shipped" / kind
    return in_wheel if in_wheel.is_dir() else package.parents[1] / kind
