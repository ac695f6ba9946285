import random
import re

import numpy as np
import pytest
import yaml

from l2box.cli.main import build_parser
from l2box.files.shipped import config_names
from l2box.files.yaml_text import write_yaml
from l2box.training.config import Config, merge, read_config

TEXT = "# a comment\nantennas: 8\nusers: 4\nqam: 16\nsnr: 17:23\nlr: 0.001\nguard: true\ntrainer:\n  devices: 1\n"
MEANT = Config(antennas=8, users=4, snr=[17, 23], lr=0.001, guard=True, trainer={"devices": 1})


def read(tmp_path, data):
    path = tmp_path / "config.yaml"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return merge(read_config(path))


@pytest.mark.parametrize(
    "data",
    [
        TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.rstrip(),
        TEXT.replace(": ", ":\xa0"),
        f"---\n{TEXT}...\n",
        TEXT.replace("  ", "\t"),
        TEXT.replace("0.001", "1e-3"),
        TEXT.replace("0.001", "'1E-3'"),
        TEXT.replace("users: 4", "users: 004"),
        TEXT.replace("true", "Yes"),
        *(TEXT.replace("qam: 16", f"qam: {qam}") for qam in ("16QAM", "16-QAM", "qam16")),
        *(TEXT.replace("17:23", snr) for snr in ("[17, 23]", '"17:23"', "17:2:23", "17,23", "\n  - 17\n  - 23")),
    ],
)
def test_variants_are_read_as_meant(tmp_path, data):
    assert read(tmp_path, data) == MEANT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("layres: 3", "unknown setting 'layres' (did you mean 'layers'?)"),
        ("trainer: {device: 2}", "did you mean 'devices'"),
        ("layers: 3\nlayers: 4", 'duplicate key "layers"'),
        ("loss_floor: 3\nloss-floor: 4", "loss_floor is given twice"),
        ("layers: [3", "line 1 is not valid YAML"),
        ("", "must hold one set"),
        ("- 1", "must hold one set"),
        ("a: 1\n---\nb: 2", "must hold one set"),
        ("snr: &a [*a]", "too deeply nested"),
        ("layers: 2.5", "layers must be a whole number"),
        ("layers: 100000", "layers must be at most 1000"),
        ("branches: 1000", "branches must be at most 64"),
        ("lr: -1", "lr must be positive"),
        ("lr: 0,05", "lr must be a finite number"),
        ("qam: 32", "got 32"),
        ("channels_per_step: 1e9", "a training step would hold"),
        ("validation_channels: 1e9", "the validation set would hold"),
        ("freeze: carry", "freeze must be one of rho_box, rho_sphere"),
        ("freeze: rho_box,rho_sphere", "nothing to learn"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(tmp_path, text)


def test_a_missing_config_is_named():
    with pytest.raises(ValueError, match="did you mean '64x32-16qam'"):
        read_config("64x32-16QAM")
    with pytest.raises(ValueError, match=r"cannot read nowhere\.yaml"):
        read_config("nowhere.yaml")


def test_values_become_plain_and_survive_a_round_trip(tmp_path):
    config = Config(users=np.int64(4), lr=np.float32(0.5), snr=np.array([-4, 3]), init=tmp_path / "a,b.ckpt")
    assert read(tmp_path, yaml.safe_dump(config.plain())) == config
    write_yaml(tmp_path / "written.yaml", config.plain())
    assert merge(read_config(tmp_path / "written.yaml")) == config
    assert list(read_config(tmp_path / "written.yaml")) == list(config.plain())


def test_later_layers_override_one_trainer_option_at_a_time():
    config = merge({"steps": 5, "trainer": {"devices": 2, "num_nodes": 3}}, {"steps": 7, "trainer": {"devices": 1}})
    assert (config.steps, config.trainer) == (7, {"devices": 1, "num_nodes": 3})


def test_the_default_rate_is_lower_when_every_scalar_is_learned():
    assert (Config().lr, Config(learn="all").lr) == (0.4, 0.02)


def test_every_setting_has_a_flag():
    parser = build_parser()
    for name in set(Config.model_fields) - {"mixture", "loss", "trainer"}:
        value = [] if isinstance(getattr(MEANT, name), bool) else ["all"]
        assert name in parser.parse_args(["train", "--out", "x", f"--{name.replace('_', '-')}", *value])


@pytest.mark.parametrize("name", config_names())
def test_shipped_configs_are_valid(name):
    assert merge(read_config(name)).init is None


def test_fuzz_ends_in_a_config_or_a_clear_error(tmp_path):
    rng = random.Random(0)
    values = ["", "-1", "0", "3", "1e400", ".nan", "nan", "[]", "{}", "[[1]]", "{a: 1}", "x", "true", "9" * 5000, "*a"]
    values += ["!!python/name:os.getcwd", "1:0:2", '"\\0"', '"\\UFFFFFFFF"', "[a, {b: c}]", "kronecker:rx=2", "é"]
    outcomes = set()
    for _ in range(1500):
        data = bytearray(TEXT.encode())
        if rng.random() < 0.6:
            data = bytearray(f"{rng.choice(list(Config.model_fields))}: {rng.choice(values)}\n".encode())
        else:
            for _ in range(rng.randint(1, 4)):
                at = rng.randrange(len(data))
                data[at : at + rng.randint(0, 3)] = bytes(rng.choices(b"\0\xff\t\n:-[]{}&*!?|'\"#%e9 ", k=2))
        try:
            outcomes.add(type(read(tmp_path, bytes(data))))
        except ValueError as error:
            assert type(error) is ValueError and str(error)
            outcomes.add(ValueError)
    assert outcomes == {Config, ValueError}
