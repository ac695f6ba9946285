"""Each format of the core's model file opens whole. Mend a failure in the code, never in the stored files."""

from pathlib import Path

import numpy as np
import pytest
import torch

import l2box
from l2box.bridge import native
from l2box.problem import Problem

TESTS = Path(__file__).parents[1]
RELEASED, SECOND = TESTS / "data/937ba1a", TESTS.parent / "src/core/tests/general-v2.l2box"


def answers(path, detector, y, h, n0):
    """The file gives the numbers, and the detector only their sizes."""
    model = native.Model(path.read_bytes(), detector)
    model.admit(detector, tuple(h.shape[1:]))
    return model.detect(Problem(y[:, None], h, n0[:, None]), ("estimate", "llr"))[:2]


@pytest.mark.parametrize("users", [2, 4, 9, 24])
@pytest.mark.parametrize("path", [RELEASED / "general.l2box", SECOND], ids=["version 1", "version 2"])
def test_a_stored_model_is_the_checkpoint_that_it_came_from(path, users):
    detector, batch = l2box.load(RELEASED / "general-16qam.ckpt"), l2box.Link(users, users).draw(40, 17)
    expected = detector.detection(*batch[:3], soft=True)
    for found, right in zip(answers(path, detector, *batch[:3]), expected[:2], strict=True):
        torch.testing.assert_close(found[:, 0], right, rtol=1e-4, atol=1e-4)


def test_the_entries_that_only_version_2_has_give_their_recorded_answers():
    recorded = {name: torch.tensor(array) for name, array in np.load(TESTS / "data/model_v2.npz").items()}
    detector, call = l2box.load("unfolded", layers=3), (recorded[name] for name in ("y", "h", "n0"))
    estimate, _ = answers(TESTS / "data/model_v2.l2box", detector, *call)
    torch.testing.assert_close(estimate[:, 0], recorded["estimate"], rtol=1e-8, atol=1e-8)
