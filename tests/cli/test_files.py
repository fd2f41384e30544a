"""Files as people save them, and disks as they fail."""

import errno
import json
import os

import pytest

import traffic_gym
from tests.helpers import run_python
from traffic_gym.storage import files
from traffic_gym.storage.tables import csv_text

CLEAN = '# Straße, café\n[env]\ncars = 16\np0 = "none"\nhorizon = 9\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_config_files_in_any_usual_form(cli, tmp_path, encoding, newline):
    path = tmp_path / "my configs" / "a road.toml"
    path.parent.mkdir()
    path.write_bytes(CLEAN.replace("\n", newline).encode(encoding))
    line = "evaluate PaceCar --episodes 2 --json"
    assert cli(line, "--config", path) == cli(line + " --set cars=16 --set p0=none --set horizon=9")


def test_the_command_line_wins_over_the_file(cli, tmp_path):
    (tmp_path / "a.toml").write_text("[env]\ncars = 500\nhorizon = 3\n")
    config = json.loads(cli("evaluate PaceCar --config a.toml --set cars=5 --json")[1])["config"]
    assert (config["cars"], config["horizon"]) == (5, 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[env]\ncarz = 3", "Unknown field 'carz'"),
        ('[env]\ncars = "many"', "cars: 'many'"),
        ("[env]\n\ncars = = 3", "line 3"),
        ("cars = 3", "cars must stand in a table"),
        ("[enw]", "Did you mean 'env'"),
        ("format = 9", "format 9 is newer"),
        ("[train]\ngamma = 7", "gamma: 7"),
        ("[train]\nstep = 7", "Did you mean 'steps'"),
        pytest.param("#" * (2**20 + 1), "the limit is 1 MiB", id="huge"),
    ],
)
def test_a_wrong_config_names_the_file_and_the_key_or_line(cli, tmp_path, content, message):
    (tmp_path / "bad.toml").write_text(content)
    status, _, errors = cli("train PaceCar --config bad.toml")
    assert status == 2
    assert "Error: bad.toml: " in errors
    assert message in errors
    assert not (tmp_path / "runs").exists()


def test_a_full_disk_changes_no_file(tmp_path, monkeypatch):
    paths, synced = [tmp_path / "a", tmp_path / "b"], []
    files.write_files(dict.fromkeys(paths, "old"))

    def fill_up(descriptor):
        if synced:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        synced.append(descriptor)

    monkeypatch.setattr(os, "fsync", fill_up)
    with pytest.raises(OSError, match=r"Cannot write .*b: No space"):
        files.write_files(dict.fromkeys(paths, "new"))
    assert {path: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(paths, "old")


@pytest.mark.parametrize(
    "command", ["train PaceCar --algorithm cem", "benchmark", "reproduce", "sweep PaceCar"]
)
def test_an_unwritable_folder_is_told_before_the_work(cli, tmp_path, command):
    (tmp_path / "file").write_text("mine")
    status, output, errors = cli(f"{command} --out file/below")
    assert (status, output) == (2, "")
    assert "Cannot write" in errors


def test_a_spreadsheet_runs_no_name():
    assert csv_text([{"name": "=1+1", "value": -1}], 1) == "format,name,value\n1,'=1+1,-1\n"


def test_without_extras_each_feature_names_its_own(tmp_path):
    output = run_python(
        """
import sys
for extra in ("torch", "stable_baselines3", "pettingzoo", "pygame", "distributed", "libsumo"):
    sys.modules[extra] = None
import gymnasium as gym, traffic_gym
from traffic_gym.train import make_sb3_env
from traffic_gym.train import sweep
from traffic_gym.train import train
traffic_gym.evaluate("PaceCar", "pretrained", 2)
for feature in (
    lambda: make_sb3_env("PaceCar"),
    lambda: train("PaceCar", "run", recipe={"algorithm": "ppo"}),
    lambda: traffic_gym.load_policy("model.zip", "PaceCar"),
    lambda: traffic_gym.parallel_env("PaceCar"),
    lambda: gym.make("traffic_gym/PaceCar-v0", render_mode="human"),
    lambda: sweep("PaceCar", "runs", scheduler="tcp://127.0.0.1:1"),
    lambda: traffic_gym.sumo.evaluate("none"),
):
    try:
        feature()
    except ImportError as error:
        print(str(error).split("'")[-2])
""",
        cwd=tmp_path,
    )
    assert output.split() == ["train", "train", "train", "multi", "window", "cluster", "sumo"]
    assert not (tmp_path / "run").exists()


def test_a_file_that_cannot_be_written_costs_no_other(cli, tmp_path):
    line = "evaluate PaceCar --policy expert --vary cars=9,10 --set horizon=9 --episodes 2"
    with pytest.MonkeyPatch.context() as patch:
        real = traffic_gym.storage.files.os.replace

        def full_disk(source, target):
            if str(target).endswith("a.csv"):
                raise OSError(28, "No space left on device")
            real(source, target)

        patch.setattr(traffic_gym.storage.files.os, "replace", full_disk)
        status, _, errors = cli(f"{line} --out a.csv --out b.json")
    assert status != 0 and "a.csv" in errors
    assert json.loads((tmp_path / "b.json").read_text())["rows"]
