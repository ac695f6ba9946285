"""What a run trains, and with which loss."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from l2box.detector import Detector
from l2box.general.model import General
from l2box.problem import Detection
from l2box.qam import Qam
from l2box.receiver import Receiver
from l2box.training.config import CUSTOM, Config
from l2box.training.data import Example, Examples, changed
from l2box.training.lessons import stage_loss
from l2box.training.losses import Loss, default_loss
from l2box.training.slots import capacity_loss


class Job:
    """A config with the code that goes with it: a `detector` and a `loss` wherever the config says custom."""

    def __init__(self, config: Config, detector: Detector | None = None, loss: Loss | None = None) -> None:
        if config.loss == CUSTOM and loss is None:
            raise ValueError("this run has a loss of your own: give it, as in l2box.train(..., loss=my_loss)")
        self.config, self.loss = config, loss
        self.detector: Any = config.untrained() if detector is None else detector
        _check_trainable(self.detector, config)
        self.untrained = deepcopy(self.detector).requires_grad_(False).eval()
        self.detector.train()
        self.examples = Examples(config, self.detector)
        self.learns_llrs = isinstance(self.detector, Detector) and self.detector.has_llr
        if config.detector == "unfolded":
            assert isinstance(self.detector, General)
            self.learns_llrs = config.learn == "all" or config.blend or loss is not None
            # A caller's loss may rest on the LLRs alone.
            self.detector.llr_weight = config.llr_weight or float(loss is not None)
            for name in config.freeze:
                self.detector.schedule.offsets[name].requires_grad_(False)

    def evaluate(self, example: Example, soft: bool = False) -> tuple[Detection, Tensor]:
        """The detector's answer and its loss. `soft` asks for LLRs even if the loss needs none."""
        if example.slot is not None:
            got = example.slot.receive(self.detector, example.prior)
            return example.slot.detection(got), _checked((self.loss or capacity_loss)(got, example.slot.slots))
        if self.loss is None and type(self.detector) is General and self.detector.search and torch.is_grad_enabled():
            return self._evaluate_stages(example)
        found = example.detect(self.detector, soft=self.learns_llrs or (soft and self.detector.has_llr), by_layer=True)
        if self.loss is None:
            return found, default_loss(found, example.batch, Qam(example.qam), self.config, self.learns_llrs)
        return found, _checked(self.loss(found, example.batch))

    def _evaluate_stages(self, example: Example) -> tuple[Detection, Tensor]:
        """The layers learn alone, since no gradient comes back through a search. Then the stages after them do."""
        with changed(self.detector, search=0, takes_prior=False):
            found, loss = self.evaluate(example)
        with changed(self.detector, qam=Qam(example.qam)):
            return found, loss + stage_loss(self.detector, example) if self.detector.is_learned else loss

    def check_gradient(self) -> None:
        """Refuse a detector or a loss through which nothing can be learned. The detector is left as it was."""
        state = deepcopy(self.detector.state_dict())
        with seeded(self.config.seed), torch.enable_grad():
            loss = self.evaluate(self.examples.validation[0])[1]
            trained = [each for each in self.detector.parameters() if each.requires_grad]
            gradients = torch.autograd.grad(loss, trained, allow_unused=True) if loss.requires_grad else ()
        self.detector.load_state_dict(state)
        if not any(each is not None and each.any() for each in gradients):
            where = "its solve" if self.loss is None else "its solve or the loss"
            raise ValueError(
                f"no gradient reaches the parameters of {self.detector.title}: "
                f"{where} must not slice, round, detach or leave torch"
            )


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generator for a caller's code, and put it back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def _checked(loss: Any) -> Tensor:
    if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.is_floating_point():
        got = f"{loss.dtype} of shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise ValueError(f"the loss must return one real number as a tensor, got {got}")
    return loss.reshape(())


def _check_trainable(detector: Detector | Receiver, config: Config) -> None:
    parameters = list(detector.parameters())
    if not parameters:
        raise ValueError(f"{detector.title} has no parameters to train; `l2box tune` searches a rival's constants")
    if not any(each.requires_grad for each in parameters):
        raise ValueError(
            f"the parameters of {detector.title} are all frozen: start from a checkpoint with init, "
            "or call requires_grad_() on the detector"
        )
    if detector.qam != Qam(config.qam):
        raise ValueError(f"{detector.title} detects {detector.qam.plain}-QAM, but qam is {config.qam}")
    for link in (link for kind in config.kinds for link in (*kind.links.smallest, *kind.links.largest)):
        detector.check_size(link.antennas, link.users)
