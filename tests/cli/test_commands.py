import json
from importlib import metadata

import pytest
from PIL import Image

import traffic_gym
from tests.helpers import controller
from traffic_gym import evaluate
from traffic_gym.catalog import weights_file
from traffic_gym.engine.task.registry import env_id
from traffic_gym.storage.files import json_text

TINY = "--algorithm cem --steps 200 --train population=4 --train episodes=1 --train imitation=0"
TINY += " --set horizon=20 --episodes 3"


def test_list(cli, task):
    assert env_id(task) in cli("list")[1]
    assert "How many steps old the observation is" in cli("list", task.lower())[1]


def test_list_explains_a_task_and_shows_one_rule_once(cli):
    assert "published = nasch, " in cli("list")[1]
    for words in (
        "Discrete(6)",
        "stopped_share (0 to 1), mean_speed (0 to 5)",
        "The mean speed of all cars over v_max",
    ):
        assert words in cli("list PaceCar")[1]
    assert "top_speed" in cli("list SumoRing")[1]


def test_version(cli):
    assert cli("--version")[:2] == (0, f"traffic-gym {metadata.version('traffic-gym')}\n")


def test_a_run_is_evaluated_by_its_folder_alone(cli, tmp_path):
    output = cli(f"train Platoon {TINY} --set cars=9 --steps 201 --out run")[1]
    assert "201 steps were rounded up to whole updates: 240" in output
    assert json.loads(cli("evaluate run --episodes 3 --json")[1]) == json.loads(
        (tmp_path / "run/evaluation.json").read_text()
    )
    assert json.loads(cli("evaluate run --set cars=7 --json")[1])["config"]["cars"] == 7


@pytest.mark.each_kernel
def test_evaluate_prints_only_json(cli, task):
    status, output, _ = cli(
        f"evaluate {task} --policy {controller(task)} --episodes 3 --seed 5 "
        "--set horizon=200 --json"
    )
    printed, expected = json.loads(output), evaluate(task, controller(task), 3, 5, horizon=200)
    assert status == 0
    assert list(printed) == ["format", "env", "config", "policies"]
    assert (printed["format"], printed["env"], printed["config"]["horizon"]) == (
        1,
        env_id(task),
        200,
    )
    assert printed["policies"] == {controller(task): json.loads(json_text(expected.as_dict()))}


def test_every_kind_of_policy(cli, tmp_path):
    (tmp_path / "chatty_agent.py").write_text(
        "from traffic_gym import baselines\n"
        "def make(env):\n    print('hello')\n    return baselines.make('pretrained', env)\n"
    )
    weights = f"[bold]weights={weights_file('PaceCar')}"
    line = "evaluate PaceCar --episodes 3 --policy Pretrained --policy chatty_agent:make --policy"
    first, *others = json.loads(cli(line, weights, "--json")[1])["policies"].values()
    assert others == [first, first]
    assert "[bold]weights" in cli(line, weights)[1]


@pytest.mark.slow_except("PaceCar")
@pytest.mark.pictures
@pytest.mark.each_kernel
def test_train_ends_with_the_table_and_the_picture(cli, task, tmp_path):
    status, output, _ = cli(f"train {task} {TINY}")
    run = tmp_path / "runs" / f"{task}-1"
    assert status == 0
    assert all(word in output for word in ("published", "agent", "paired"))
    assert ("expert" in output) == (controller(task) == "expert")
    assert Image.open(run / "space-time.png").width > 1000
    again = json.loads(
        cli(f"evaluate {task} --set horizon=20 --episodes 3 --json --policy", f"agent={run}")[1]
    )
    assert (
        again["policies"]["agent"]
        == json.loads((run / "evaluation.json").read_text())["policies"]["agent"]
    )


def test_training_again_takes_a_new_folder(cli, tmp_path):
    for _ in range(2):
        assert cli(f"train PaceCar {TINY} --set broadcast=false")[0] == 0
    assert sorted(path.name for path in (tmp_path / "runs").iterdir()) == ["PaceCar-1", "PaceCar-2"]


@pytest.mark.each_kernel
@pytest.mark.slow_except("PaceCar", "SmallRing")
def test_render(cli, task, tmp_path):
    both = "--policy published --policy pretrained" if task == "SmallRing" else ""
    assert cli(f"render {task} {both} --steps 6 --every 2 --out a.gif")[0] == 0
    assert cli(f"render {task} --steps 6 --policy random --out b.gif")[0] == 0
    assert cli(f"render {task} --steps 6 --out c.PNG")[0] == 0
    pair, one = Image.open(tmp_path / "a.gif"), Image.open(tmp_path / "b.gif")
    assert (pair.n_frames, one.n_frames) == (4, 7)
    assert pair.width * pair.height == 2 * one.width * one.height
    assert Image.open(tmp_path / "c.PNG").format == "PNG"


@pytest.mark.slow
@pytest.mark.pictures
@pytest.mark.usefixtures("short_episodes")
def test_sweep_then_benchmark(cli, tmp_path):
    assert cli(f"sweep Platoon --seeds 0,1 --vary leader=paper --out s --workers 1 {TINY}")[0] == 0
    assert len(list(tmp_path.glob("s/*/space-time.png"))) == 2
    status, output, _ = cli(
        "benchmark --task platoon --policy mine=s --policy nowhere:make --episodes 3"
    )
    assert status == 1
    assert "No module named 'nowhere'" in output
    results = json.loads((tmp_path / "results/results.json").read_text())
    assert results["cases"]["Platoon"]["policies"]["mine"]["runs"] == 2


def test_reproduce_one_paper(cli, tmp_path):
    status, output, _ = cli("reproduce NaSch --quick --out here")
    assert status == 0
    assert "holds" in output
    assert (tmp_path / "here/report.html").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("evaluate PaceKar", "Did you mean 'PaceCar'"),
        ("evaluate PaceCar --set carz=3", "Did you mean 'cars'"),
        ("evaluate PaceCar --set cars=200", "cars: 200"),
        ("evaluate PaceCar --set p=NaN", "p: nan"),
        ("evaluate PaceCar --set cars", "NAME=VALUE"),
        ("evaluate PaceCar --policy exprt", "Did you mean 'expert'"),
        ("evaluate PaceCar --policy runs/none", "runs/none: cannot be read"),
        ("evaluate PaceCar --policy .", "not a run folder"),
        ("evaluate PaceCar --policy json:nothing", "has no function nothing"),
        ("evaluate PaceCar --policy expert --policy expert", "given twice"),
        ("evaluate PaceCar --episodes 0", "episodes: 0"),
        ("evaluate PaceCar --config none.toml", "none.toml: cannot be read"),
        ("train PaceCar --seed -1", "seed: -1"),
        ("train PaceCar --set seed=1", "Unknown field 'seed'"),
        ("train PaceCar --set controlled=0", "at least 1 controlled car"),
        ("train PaceCar --resume", "not a run folder"),
        ("train Platoon --algorithm dqn", "dqn cannot take"),
        ("render PaceCar --out jam.mp4", "Allowed: .gif, .png"),
        ("render PaceCar --steps 100000", "Lower --steps"),
        ("reproduce ishikava", "Did you mean 'ishikawa'"),
        ("benchmark --policy mine=exprt", "Did you mean 'expert'"),
        ("train PaceCar --overwrite", "needs --out"),
        ("evaluate PaceCar --policy a/b.py:make", "as in an import"),
        ("sweep PaceCar --seeds=", "at least one task and one seed"),
        ("sweep PaceCar --seeds a", "seed: 'a'"),
        ("sweep PaceCar --vary cars=", "at least one value"),
    ],
)
def test_bad_input_gets_a_message(cli, line, message):
    status, output, errors = cli(line)
    assert (status, output) == (2, "")
    assert message in errors


QUICK = "--algorithm cem --episodes 2 --set horizon=5 --train population=4 --train checkpoints=1"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("evaluate PaceCar --episodes 2 --set cars=10 --set cars=16", "16 is used, not 10"),
        ("evaluate PaceCar --episodes 2 --set controlled=0 --policy expert", "no policy acts"),
        ("render PaceCar --steps 5 --set horizon=20 --out e.png", "5 steps are drawn"),
        ("render PaceCar --steps 5 --every 5 --out e.png", "--every is for a .gif"),
        (f"train PaceCar {QUICK} --steps 1 --train steps=9", "1 is used, not 9"),
        (f"train PaceCar {QUICK} --steps 1 --train randomize={{p=[0,1]}} --set p=0", "draws p"),
        (f"sweep PaceCar {QUICK} --steps 1 --vary cars=16 --set cars=20", "cars is varied"),
    ],
)
def test_what_is_overridden_is_told(cli, line, words):
    status, output, errors = cli(line)
    assert status == 0
    assert words in errors
    assert ("rounded up" in output) == ("--steps 1" in line)


def test_seconds_is_a_name_for_the_horizon_in_every_command(cli, tmp_path):
    cli("render SmallRing --set seconds=4 --policy published --out short.gif")
    assert Image.open(tmp_path / "short.gif").n_frames == 5
    cli("train SmallRing --set horizon=6 --steps 768 --train checkpoints=1 --out run")
    assert json.loads(cli("evaluate run --set seconds=3 --json")[1])["config"]["horizon"] == 3


def test_a_disturbed_run_is_measured_against_undisturbed_published(cli, tmp_path):
    output = cli(f"train Platoon {TINY} --set sensor_delay=2 --steps 200 --out run")[1]
    assert "minus undisturbed published" in output
    stored = json.loads((tmp_path / "run/evaluation.json").read_text())
    assert stored["config"]["sensor_delay"] == 2
    assert stored == json.loads(cli("evaluate run --episodes 3 --json")[1])


def test_a_difference_at_one_point_comes_with_both_means(cli):
    printed = cli("evaluate PaceCar --minus published --episodes 4 --set horizon=20")[1]
    mean = traffic_gym.evaluate("PaceCar", "published", 4, horizon=20)["flow"]
    assert str(mean) in printed
    assert "minus published, paired" in printed


def test_no_repeated_option_drops_a_value_in_silence(cli):
    _, _, errors = cli("record PaceCar --set horizon=5 --out a.csv --out b.csv --seed 1 --seed 2")
    assert "--out is given 2 times" in errors and "--seed is given 2 times" in errors


def test_one_name_cannot_stand_for_a_run_and_a_baseline(cli):
    assert cli(f"train PaceCar {TINY} --out run")[0] == 0
    status, _, errors = cli("evaluate run --policy agent=random --vary cars=20")
    assert status == 2 and "agent" in errors
