"""Resume a run that was saved before the gate was learned."""

from typing import Any

import torch

from l2box.files.checkpoints import PREFIX
from l2box.general.upgrade import is_old, upgraded, widened


def upgrade_run(checkpoint: dict[str, Any], detector: torch.nn.Module) -> None:
    """Bring Lightning's state to today's shapes. The new parameters come last, and start with no momentum."""
    weights = {name.removeprefix(PREFIX): value for name, value in checkpoint["state_dict"].items()}
    if not is_old(weights):
        return
    checkpoint["state_dict"] = {PREFIX + name: each for name, each in upgraded(weights, detector.state_dict()).items()}
    (optimiser,), (cycle,) = checkpoint["optimizer_states"], checkpoint["lr_schedulers"]
    trained = [(name, value) for name, value in detector.named_parameters() if value.requires_grad]
    for index, state in optimiser["state"].items():
        name, like = trained[index]
        state |= {moment: widened(name, state[moment], like) for moment in ("exp_avg", "exp_avg_sq")}
    groups = optimiser["param_groups"]
    for index in range(len(groups), len(trained)):  # each parameter has a group, and these get the blend's rate
        groups.append(groups[-1] | {"params": [index]})
        for name in ("base_lrs", "_last_lr", "lr_lambdas"):
            cycle[name].append(cycle[name][-1])
