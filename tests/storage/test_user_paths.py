"""A path that starts with ~ means the home folder, wherever it is given."""

import pytest

import traffic_gym
from tests.calibration.known import drivers_file
from traffic_gym import InputError, benchmark, evaluate
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.train import train

DRIVE = "time,speed (m/s)\n" + "".join(f"{t},20\n" for t in range(9))
SUITE = 'episodes = 2\nreference = "none"\n[short]\nPaceCar = [{ horizon = 5 }]\n'


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    return home


def config_of(**fields):
    return make_task("Convoy-v1", {"step_seconds": 0.1, **fields}).config


def test_files_are_read_from_home(home):
    (home / "t.csv").write_text(DRIVE)
    (home / "c.toml").write_text("[env]\ncars = 7\n")
    drivers_file(home)
    assert traffic_gym.read_drive("~/t.csv")[1].tolist() == [20] * 9
    assert traffic_gym.read_config("~/c.toml").env == {"cars": 7}
    config = config_of(drive="~/t.csv", drivers="~/drivers.json")
    assert config.drivers.source == str(home / "drivers.json")


def test_a_name_that_is_no_users_is_an_ordinary_folder(tmp_path):
    with pytest.raises(InputError, match="there is no file '~data/drivers"):
        config_of(drivers="~data/drivers.json")
    (folder := tmp_path / "~data").mkdir()
    (folder / "t.csv").write_text(DRIVE)
    drivers_file(folder)
    config = config_of(drive="~data/t.csv", drivers="~data/drivers.json")
    assert config.drive.source == str(folder / "t.csv")


def test_what_is_stored_in_a_folder_named_tilde_still_opens(tmp_path, home):
    (tmp_path / "~").mkdir()
    (tmp_path / "~" / "t.csv").write_text(DRIVE)
    with pytest.warns(UserWarning, match="There is no .*home.*, so .*~.t.csv is used"):
        assert traffic_gym.read_drive("~/t.csv")[1][0] == 20
    (home / "t.csv").write_text(DRIVE.replace("20", "15"))
    assert [traffic_gym.read_drive(path)[1][0] for path in ("~/t.csv", "./~/t.csv")] == [15, 20]


def test_a_network_is_exported_to_home(home):
    pytest.importorskip("onnx")
    traffic_gym.export("Convoy-v1", "pretrained", "~/a.onnx")
    assert (home / "a.onnx").is_file()


@pytest.mark.slow
def test_a_run_and_its_results_go_to_home_and_come_back(home, tmp_path, cli):
    recipe = {"algorithm": "cem", "steps": 100}
    assert train("PaceCar", "~/run", recipe, episodes=2, horizon=5) == home / "run"
    scores = [evaluate("PaceCar", run, 2, horizon=5)["return"] for run in ("~/run", home / "run")]
    assert scores[0] == scores[1]
    (home / "suite.toml").write_text(SUITE)
    benchmark.run({"mine": "~/run"}, suite="~/suite.toml").save("~/results")
    assert "mine" in benchmark.load("~/results").markdown()
    assert cli("evaluate ~/run --episodes 2 --out=~/a.csv --out=~/a.md")[0] == 0
    assert cli("record PaceCar --set horizon=5 --policy ~/run --out=~/cars.csv")[0] == 0
    assert {"a.csv", "a.md", "cars.csv"} < {path.name for path in home.iterdir()}
    assert not (tmp_path / "~").exists()
