"""The weights of checkpoints from before the gate was learned, in today's shapes."""

from collections.abc import Mapping

import torch
from torch import Tensor

# Their blend had three sources and eight features. These are the places of its inputs among today's.
# Its first feature said how much the search had lost. Today's nearest is the answer's lead, with the sign reversed.
LEAD = 29
OLD_INPUTS = [0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, LEAD, *range(17, 24)]
OLD_SOURCES = 3


def is_old(weights: Mapping[str, Tensor]) -> bool:
    return "blend.hidden" in weights and weights["blend.hidden"].shape[1:] == (len(OLD_INPUTS),)


def widened(name: str, old: Tensor, like: Tensor) -> Tensor:
    """An old array of the blend, or of its optimiser, with zeros for what it did not have."""
    new = torch.zeros_like(like, dtype=old.dtype, device=old.device)
    if name == "blend.hidden" and old.shape == (len(like), len(OLD_INPUTS)):
        new[:, OLD_INPUTS] = old
    elif name.startswith("blend.output") and old.shape == (OLD_SOURCES, *like.shape[1:]):
        new[:OLD_SOURCES] = old
    else:
        return old
    return new


def upgraded(weights: Mapping[str, Tensor], fresh: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """`weights`, completed from those of a `fresh` detector."""
    if not is_old(weights) or "blend.hidden" not in fresh:
        return dict(weights)
    added = {name: value for name, value in fresh.items() if name.startswith(("gate.", "refiner.", "searcher."))}
    new = added | {name: widened(name, value, fresh.get(name, value)) for name, value in weights.items()}
    if new["blend.hidden"].shape == fresh["blend.hidden"].shape:  # or the loader refuses it
        new["blend.hidden"][:, LEAD] *= -1
    return new
