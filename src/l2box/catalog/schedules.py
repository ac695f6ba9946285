"""The learned schedules of one model or several, for a figure or a table."""

import os
from collections.abc import Mapping
from typing import Any

from l2box.admm.schedule import Schedule
from l2box.catalog.specs import load
from l2box.evaluation.paper_table import Column, Table, latex_text
from l2box.files.atomic import File
from l2box.general.building import schedule_of

# The names that the papers use, as mathematics. The bit plane goes in the gap.
SYMBOLS = {
    "rho_box": r"$\rho_{{1,{}}}$",
    "rho_sphere": r"$\rho_{{2,{}}}$",
    "alpha": r"$\alpha_{}$",
    **{name: rf"$\{name}$" for name in ("rho", "beta", "gamma")},
}


def schedules_of(models: Any) -> dict[str, Schedule]:
    """By their labels, from a model or its checkpoint, a list of checkpoints, or a dict of labels and either."""
    if not isinstance(models, Mapping):
        models = {str(each): each for each in models} if isinstance(models, list | tuple) else {"": models}
    schedules = {}
    for label, given in models.items():
        model = load(given) if isinstance(given, str | os.PathLike) else given
        if (schedule := schedule_of(model)) is None:
            name = label or getattr(model, "title", model)
            raise ValueError(f"{name} has no schedule: the l2-box detectors, admin, admm and ps-admm have one")
        schedules[str(label)] = schedule
    if not schedules:
        raise ValueError("there is no schedule to show: give a model")
    return schedules


def schedule_table(models: Any, path: File, *, overwrite: bool = False) -> None:
    """Write the learned scalars as a table, with a row for each layer.

    Args:
        models: a model or its checkpoint, a list of checkpoints, or a dict of labels and either.
        path: a LaTeX (.tex), Markdown (.md), CSV or pgfplots (.dat) file.
        overwrite: replace an existing file.

    >>> import tempfile, pathlib
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     schedule_table("64x32-16qam", path := pathlib.Path(folder, "x.csv"))
    ...     path.read_text().splitlines()[0]
    'Layer,rho_box q1,rho_box q2,rho_sphere q1,rho_sphere q2'
    """
    columns = []
    for label, schedule in schedules_of(models).items():
        for name, values in schedule().items():
            _, planes, branches = values.shape
            for branch, plane in ((branch, plane) for branch in range(branches) for plane in range(planes)):
                owner = f"{label} branch {branch + 1}" if branches > 1 else label
                own = f"{name} q{plane + 1}" if planes > 1 else name
                symbol = SYMBOLS[name].format(plane + 1) if name in SYMBOLS else latex_text(own)
                cells: Any = {layer: {"": value} for layer, value in enumerate(values[:, plane, branch].tolist(), 1)}
                columns.append(Column(f"{owner} {own}".strip(), cells, f"{latex_text(owner)} {symbol}".strip()))
    Table("Learned scalars, with q = 1 for the least significant bit plane", "Layer", columns).save(path, overwrite)
