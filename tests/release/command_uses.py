"""The commands and their flags, used as the manual of release 0.1.0 shows them."""

import io
import re
import shutil
from contextlib import redirect_stdout
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import scipy.io
import yaml
from release.python_uses import CHECKPOINTS, NAMED, points, signals, site, trained

import l2box

LINK = "--antennas 6 --users 4 --qam 16 --channel kronecker:rx=0.5 --vectors-per-channel 2 --power-spread 3"


def command(line):
    """What `l2box LINE` prints."""
    (script,) = entry_points(group="console_scripts", name="l2box")
    with redirect_stdout(io.StringIO()) as printed:
        try:
            status = script.load()(line.split())
        except SystemExit as exit:
            status = exit.code
    assert status == 0, line
    return printed.getvalue()


def flags(name):
    return sorted(set(re.findall(r"(?<![\w-])--[a-z][\w.-]*\w", command(f"{name} --help").partition("options:")[2])))


def variables(path, names):
    content = scipy.io.loadmat(path) if path.endswith(".mat") else dict(np.load(path))
    for name in names.split():
        yield f"{path} {name}", content[name]


def ber():
    shutil.copy(Path(__file__).with_name("own_detectors.py"), "my_module.py")
    ours = "l2box:iterations=5:rho_box=0.27,0.39:backend=torch kbest:k=4 ep"
    own = "my_module:ridge:weight=2.0 my_module:Soft:weight=3 my_module:built"
    rules = "--snr 10:4:30 --seed 3 --min-errors 20 --max-vectors 200 --target-ber 0.01 --same-vectors --soft"
    command(f"ber {ours} {own} {LINK} --power-control {rules} --out a.json --plot a.png --quiet")
    yield from points("flags", l2box.Results.load("a.json"))
    yield "png", Path("a.png").read_bytes()[1:4].decode()
    command("ber 16x16-16qam:guard=true:backend=torch mmse --max-vectors 20 --out a.json --overwrite")
    yield from points("a checkpoint's link", l2box.Results.load("a.json"))
    command("ber 16x16-16qam:guard=true:backend=torch zf --snr 20,30 --max-vectors 40 --out a.json --resume")
    yield from points("added to", l2box.Results.load("a.json"))
    command(
        "ber zf:qam=4 --antennas 6 --users 4 --no-power-control --estimation-error -10 --max-vectors 50 --out b.csv"
    )
    yield from points("estimated", l2box.Results.load("b.csv"))


def draw_and_detect():
    command(f"draw {LINK} --estimation-error -25 --snr 18 --vectors 6 --seed 2 --out a.npz")
    yield from variables("a.npz", "y h n0 sent bits true_h batch_first snr_db qam grid")
    command("detect a.npz --detector 64x32-16qam-plus:backend=torch --out b.mat")
    yield from variables("b.mat", "symbols bits llr detector checkpoint_sha256 qam grid")
    command("draw --antennas 6 --users 4 --qam 64 --snr 25 --vectors 5 --batch-axis last --out b.mat --overwrite")
    yield from variables("b.mat", "y h n0 sent bits batch_first")
    command("detect b.mat --detector ep --out a.npz --overwrite")
    yield from variables("a.npz", "symbols bits llr qam")

    y, h, n0 = (part[:, 0].numpy() for part in signals(channels=20))
    np.savez("received.npz", rx=10**0.5 * y, variance=10 * n0)
    np.savez("channels.npz", G=h)
    given = "received.npz --y-name rx --h-file channels.npz --h-name G --qam 16 --grid integer --batch-axis first"
    for noise in ("variance", "2.0"):
        command(f"detect {given} --n0 {noise} --detector mmse --out {noise}.npz")
        yield from variables(f"{noise}.npz", "symbols bits llr grid")


def tune():
    printed = command(f"tune admin:iterations=4 {LINK} --snr 14:18 --seed 1 --vectors 100 --evaluations 8")
    yield "printed", printed
    command(f"ber {printed} {LINK} --snr 16 --max-vectors 20")


def bench():
    quick = "--seconds 0.001 --vectors 8 --seed 1 --snr 12"
    printed = command(f"bench l2box:backend=torch --sizes 6x4,5x3 --sharing 1 --peers none --llr --prepared {quick}")
    yield "words", [word in printed for word in ("6x4", "5x3", "plain-mmse", "us/vector", "time/MMSE", "work MB")]
    printed = command(f"bench 16x16-16qam:backend=torch --peers lmmse --plot a.pdf --overwrite {quick}")
    yield "peer", ["16x16" in printed, "sionna-lmmse" in printed, Path("a.pdf").exists()]


def train():
    np.savez("site.npz", H=site())
    Path("mine.yaml").write_text("antennas: 6\nusers: 4\nsnr: 12:18\nlr: 1e-2\n")
    link = "--channel site.npz --power-control --power-spread 2 --vectors-per-channel 4"
    model = "--layers 3 --learn all --rho-box 0.3,1 --rho-sphere 0.1 --equilibrate --branches 2 --guard"
    steps = "--steps 4 --seed 2 --channels-per-step 3 --loss-floor 0.01 --llr-weight 0.5 --staircase"
    checks = "--validate-every 2 --validation-channels 6 --trainer.devices 1 --trainer.accelerator cpu"
    checks += " --validation-seed 2"  # a release validated on the draws of its own seed
    command(f"train mine.yaml {link} {model} {steps} {checks} --no-compare --out a")
    yield from trained("flags", "a/last.ckpt")
    yield "config", yaml.safe_load(Path("a/config.yaml").read_text())["lr"]
    steps = "--steps 2 --lr 0.02 --validation-seed 3"
    command(f"train --init a/last.ckpt --layers 4 {steps} --freeze carry,look_ahead --no-compare --out b")
    yield from trained("init", "b/last.ckpt")


def list_and_show():
    listed = command("list").replace(",", " ").split()
    yield "missing", sum(name not in listed for name in (*NAMED, *CHECKPOINTS, "demo"))
    shown = command("show 64x32-16qam")
    yield "hash", re.search(r"\b[0-9a-f]{64}\b", shown)[0]
    yield "last layer", shown.splitlines()[-1].split()
    yield "version", command("--version").split()[0]


USES = {f"command-{use.__name__}": use for use in (ber, draw_and_detect, tune, bench, train, list_and_show)}
