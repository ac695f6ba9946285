"""What every command does, tried on a stand-in for one."""

import logging
import signal
import warnings

import pytest
import torch

from l2box.cli import draw
from l2box.cli.main import main
from l2box.files.atomic import written


@pytest.fixture
def command(monkeypatch):
    def run(body):
        monkeypatch.setattr(draw, "run", lambda args: body())
        return main(["draw", "--out", "unused.npz", "--snr", "9"])

    return run


def test_sigterm_is_an_interrupt_that_leaves_no_partial_file(command, capsys, tmp_path, request):
    before = signal.signal(signal.SIGTERM, signal.SIG_IGN)  # so that a failure does not end the tests
    request.addfinalizer(lambda: signal.signal(signal.SIGTERM, before))

    def write():
        with written(tmp_path / "a.npz", False) as scratch:
            scratch.write_text("half")
            signal.raise_signal(signal.SIGTERM)

    assert command(write) == 130
    assert capsys.readouterr().err == "l2box draw: interrupted\n"
    assert not list(tmp_path.iterdir())
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_IGN


def test_warnings_and_notes_are_one_line_each(command, capsys):
    def talk():
        for _ in range(2):
            warnings.warn("take\ncare", stacklevel=1)
            logging.getLogger("l2box").info("read %s", "h")

    assert command(talk) == 0
    logging.getLogger("l2box").info("after the command")
    assert capsys.readouterr().err == "l2box draw: warning: take care\nl2box draw: read h\n"


@pytest.mark.parametrize("allocate", [lambda: torch.empty(2**60, dtype=torch.uint8), lambda: bytearray(2**60)])
def test_memory_that_cannot_be_had_is_one_line(command, capsys, allocate):
    assert command(allocate) == 1
    assert capsys.readouterr().err == "l2box draw: error: out of memory: reduce --vectors\n"


def test_a_fault_of_the_program_keeps_its_traceback(command):
    with pytest.raises(RuntimeError, match="size"):
        command(lambda: torch.ones(2) + torch.ones(3))
