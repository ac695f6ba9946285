import errno
import json
import os
import signal
import socket
import subprocess
import sys
from functools import partial

import pytest

import l2box
from l2box.cli.main import main

SMALL = "--antennas 7 --users 3 --max-vectors 100"
OWN = """
import os, signal, torch, l2box

def zf(y, h, n0, gain=1.0):
    return gain * torch.linalg.solve(h.mH @ h, h.mH @ y[..., None])[..., 0]

class Own(l2box.Detector):
    def solve(self, y, h, n0):
        return zf(y, h[:, None], n0)

built = Own(4)
calls = 0

def signalled(y, h, n0):
    global calls
    calls += 1
    if calls == 4 and "SEND" in os.environ:
        signal.raise_signal(int(os.environ["SEND"]))
    return zf(y, h, n0)

def marked(y, h, n0):
    with open("calls" + os.environ.get("RANK", ""), "a") as file:
        file.write("x")
    return zf(y, h, n0)

class Signalled(l2box.Detector):
    def solve_llr(self, y, h, n0):
        signalled(y, h[:, None], n0)
        return l2box.load("zf").llr(y, h[:, None], n0)

def greedy(y, h, n0):
    return torch.empty(2**60, dtype=torch.uint8)

def broken(y, h, n0):
    return 1 / 0
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "own_detectors.py").write_text(OWN)
    (tmp_path / "own_faulty.py").write_text("undefined")
    yield
    sys.modules.pop("own_detectors", None)


def ber(words):
    return main(["ber", *words.split()])


def in_two_processes(words):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port} -m l2box ber"
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, *f"{launch} {words}".split()]
    done = subprocess.run(command, env=os.environ | loopback, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done


def counts(path):
    with open(path) as file:
        return [{key: value for key, value in p.items() if "seconds" not in key} for p in json.load(file)["points"]]


def test_table_file_and_plot(capsys, tmp_path):
    assert ber(f"mmse l2box:iterations=3 {SMALL} --snr -4:8:4 --min-errors 1e2 --soft --out r.csv --plot r.pdf") == 0
    out, err = capsys.readouterr()
    results = l2box.Results.load("r.csv")
    assert out == f"{results}\n"
    assert "info/bit" in out
    assert "vectors" in err
    assert [(p.detector, p.snr_db) for p in results] == [
        (d, s) for d in ("mmse", "l2box:iterations=3") for s in (-4, 4)
    ]
    assert results.settings["detectors"]["l2box:iterations=3"]["options"]["iterations"] == 3
    assert (tmp_path / "r.pdf").read_bytes().startswith(b"%PDF")


def test_own_functions_classes_and_objects():
    specs = "zf own_detectors:zf own_detectors:Own own_detectors:built own_detectors:zf:gain=-1"
    assert ber(f"{specs} {SMALL} --snr 3 --out r.json") == 0
    results = l2box.Results.load("r.json")
    assert results.settings["link"]["qam"] == 4  # as the built object has it
    *same, negated = results
    assert len({point.bit_errors for point in same}) == 1
    assert 0 < same[0].bit_errors == negated.bits - negated.bit_errors


def test_overwrite(capsys):
    assert ber(f"mmse {SMALL} --snr 5 --out r.json") == 0
    assert ber(f"zf {SMALL} --snr 5 --out r.json") == 1
    assert "--resume, or replace it with --overwrite" in capsys.readouterr().err
    assert ber(f"zf {SMALL} --snr 5 --out r.json --overwrite --quiet") == 0
    assert capsys.readouterr().err == ""
    assert [point["detector"] for point in counts("r.json")] == ["zf"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_the_counts_and_resume_finishes_them(capsys, monkeypatch, request, number):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    words = "own_detectors:signalled --antennas 7 --users 3 --snr 18,20 --max-vectors 7000 --min-errors 0"
    monkeypatch.setenv("SEND", str(int(number)))
    assert ber(f"{words} --out cut.json") == 130
    out, err = capsys.readouterr()
    assert "interrupted" in out
    assert "--resume" in err
    assert [(point["snr_db"], point["vectors"]) for point in counts("cut.json")] == [(18, 4000)]
    assert ber(f"{words} --out cut.json --resume") == ber(f"{words} --out whole.json") == 0
    assert counts("cut.json") == counts("whole.json")


def test_a_checkpoint_brings_its_own_link_and_snrs():
    trained = {"antennas": 6, "users": 2, "qam": 4, "channel": "rician:k=3", "power_spread": 6.0, "snr": [3.0, 5.0]}
    detector = l2box.load("unfolded", qam=4, layers=2)
    detector.trained_on = trained
    digest = l2box.load(l2box.save(detector, "trained")).checkpoint_hash

    def settings(flags):
        assert ber(f"mmse trained --max-vectors 10 --out r.json --overwrite {flags}") == 0
        return l2box.Results.load("r.json").settings

    own = settings("")
    assert own["link"] == l2box.Link(6, 2, 4, "rician:k=3", power_spread=6).describe()
    assert (own["snr_db"], own["detectors"]["trained"]["checkpoint_sha256"]) == ([3, 4, 5], digest)
    assert settings("--users 3 --channel rayleigh")["link"] == l2box.Link(6, 3, 4).describe()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("mmes", "did you mean 'mmse'"),
        ("mmse mmse", "twice"),
        ("mmse --snr 5:x", "cannot read snr"),
        ("mmse --max-vectors many", "max_vectors must be a whole number"),
        ("mmse --resume", "needs --out"),
        ("mmse --out r.json --resume --overwrite", "excludes --overwrite"),
        ("mmse --out r.json --plot r.gif", ".png, .pdf or .svg"),
        ("mmse --out r.json --plot own_faulty.py/r.png", "cannot write"),
        ("own_detectors:marked --out r.json --table r.doc", ".tex, .md, .dat or .csv"),
        ("own_detectors:marked --out r.json --table own_faulty.py/r.tex", "cannot write"),
        (f"own_detectors:marked --out {'x' * 300}.json", "cannot write"),
        (f"own_detectors:marked --plot {'x' * 300}.png", "cannot write"),
        ("l2box --plot a.png --layer-plot ./a.png", "a file each"),
        ("mmse --layer-plot a.png", "none in mmse"),
        ("mmse --snr 3 --ebn0 3", "not both"),
        ("mmse --qam 64 --code ldpc:k=768:n=1024", "n=1020 or n=1026"),
        ("mmse --users 3 --qam 4,16", "3 users"),
        ("own_detectors:greedy --antennas 7 --users 3", "out of memory: reduce --vectors-per-channel"),
        ("mmse:qam=4 --qam 16", "detects 4-QAM"),
        ("own_detectors:marked sphere --antennas 128 --users 128", "sphere"),
        ("own_detectors:marked taser --qam 16", "QPSK"),
        ("own_detectors:broken", "ZeroDivisionError"),
        ("own_detectors:absent", "no attribute"),
        ("own_detectors:zf:gian=2", "gian"),
        ("own_faulty:f", "NameError"),
        ("own_absent:f", "cannot import"),
    ],
)
def test_a_mistake_is_one_line_and_costs_no_work(capsys, tmp_path, words, message):
    assert ber(words) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert not (tmp_path / "r.json").exists()
    assert not (tmp_path / "calls").exists()


def test_two_processes_continue_to_the_counts_of_one(tmp_path):
    words = "own_detectors:marked mmse l2box:backend=torch --antennas 7 --users 3 --vectors-per-channel 2 --soft"
    words += " --snr 10,17,20,30,40 --min-errors 100 --target-ber 1e-5 --ml"
    for name in ("one", "two"):
        assert ber(f"{words} --max-vectors 500 --out {name}.json") == 0
    words += " --max-vectors 13000 --resume"
    assert ber(f"{words} --out one.json") == 0
    done = in_two_processes(f"{words} --out two.json")
    assert counts("two.json") == counts("one.json")
    assert {point["stop"] for point in counts("two.json")} == {"min_errors", "max_vectors"}
    assert done.stdout == f"{l2box.Results.load('two.json')}\n"
    first, second = ((tmp_path / f"calls{rank}").stat().st_size for rank in (0, 1))
    assert min(first, second) > 0.35 * (first + second)


def test_a_coded_sweep_that_was_terminated_ends_in_two_processes_as_it_would_in_one(monkeypatch):
    words = "mmse own_detectors:Signalled --antennas 4 --users 3 --vectors-per-channel 4 --ebn0 -3,1,4"
    words += " --code ldpc:k=48:n=96:iterations=3 --passes 2 --min-errors 100 --max-vectors 7000"
    assert ber(f"{words} --out one.json") == 0
    sys.modules.pop("own_detectors")
    with monkeypatch.context() as patch:
        patch.setenv("SEND", str(int(signal.SIGTERM)))
        assert ber(f"{words} --out two.json") == 130
    assert 0 < len(counts("two.json")) < 6
    in_two_processes(f"{words} --out two.json --resume")
    assert counts("two.json") == counts("one.json")
    assert {point["stop"] for point in counts("two.json")} == {"min_errors", "max_vectors"}


def test_every_output_for_a_paper_goes_where_a_tilde_says(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    words = f"l2box:iterations=3:backend=torch {SMALL} --ebn0 -2:2:0 --ml"
    words += " --out ~/r.json --plot ~/r.svg --layer-plot ~/layers.svg --table ~/r.md"
    assert ber(words) == ber(f"{words} --resume") == 0
    assert sorted(os.listdir(tmp_path / "home")) == ["layers.svg", "r.json", "r.md", "r.svg"]
    assert not (tmp_path / "~").exists()
    assert capsys.readouterr().out == 2 * f"{l2box.Results.load('~/r.json')}\n"
    assert "| Eb/N0 (dB) |" in (tmp_path / "home" / "r.md").read_text()
    assert "<svg" in (tmp_path / "home" / "r.svg").read_text()


def test_a_checkpoint_is_read_once(monkeypatch):
    from l2box.catalog import specs

    names, read = [], specs.read_checkpoint
    monkeypatch.setattr(specs, "read_checkpoint", lambda name: names.append(name) or read(name))
    assert ber("16x16-16qam:backend=torch --snr 9 --max-vectors 2") == 0
    assert names == ["16x16-16qam"]


@pytest.mark.parametrize(("calls", "advice"), [(0, "--resume in place of --overwrite"), (3, "same command again")])
def test_the_advice_after_an_interrupted_overwrite_works(capsys, monkeypatch, calls, advice):
    words = "own_detectors:signalled --antennas 7 --users 3 --snr 18 --max-vectors 7000 --min-errors 0 --out r.json"
    assert ber(f"zf {SMALL} --snr 5 --seed 1 --out r.json") == ber(words.replace("r.json", "whole.json")) == 0
    sys.modules["own_detectors"].calls = calls
    monkeypatch.setenv("SEND", str(int(signal.SIGTERM)))
    assert ber(f"{words} --overwrite") == 130
    assert advice in capsys.readouterr().err
    assert ber(f"{words} {'--resume' if '--resume' in advice else '--overwrite'}") == 0
    assert counts("r.json") == counts("whole.json")


def test_a_full_disk_leaves_the_table_and_names_the_file(capsys, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    assert ber(f"zf {SMALL} --snr 5 --out r.json --quiet") == 1
    out, err = capsys.readouterr()
    assert out.splitlines()[2].split()[:2] == ["zf", "5"]
    assert err == "l2box ber: error: cannot write r.json: No space left on device\n"
    assert not [name for name in os.listdir() if "json" in name]


@pytest.mark.parametrize("first", [signal.SIGTERM, signal.SIGINT])
def test_a_second_signal_does_not_cut_the_last_save_short(capsys, monkeypatch, request, first):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    request.addfinalizer(partial(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.SIG_IGN)))
    monkeypatch.setenv("SEND", str(int(first)))
    monkeypatch.setattr(os, "fsync", lambda descriptor: signal.raise_signal(signal.SIGTERM))
    assert ber("own_detectors:signalled --antennas 7 --users 3 --snr 30 --out r.json") == 130
    assert [point["vectors"] for point in counts("r.json")] == [4000]
    assert "4000" in capsys.readouterr().out
    assert not [name for name in os.listdir() if name.startswith(".")]
