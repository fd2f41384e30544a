"""Drawn roads, told policies, and starting from weights."""

import json

import numpy as np
import pytest

from tests.helpers import BEHIND_A_DRIVE, TINY, make, make_vec, rollout
from traffic_gym import InputError, baselines, evaluate, load_policy
from traffic_gym.catalog import weights_file
from traffic_gym.engine.batch.rows import CarRows
from traffic_gym.train import sweep, train
from traffic_gym.train.ppo.actor_critic import ActorCritic
from traffic_gym.train.ppo.training_rows import TrainingRows
from traffic_gym.train.runs.plan import make_plan

pytest.importorskip("stable_baselines3")
RING = {"length": [60, 300], "density": [0.07, 0.2], "p": {"choice": [1 / 64, [0.1, 0.2]]}}
DRAWS = {
    **dict.fromkeys(("PaceCar", "Bottleneck", "Cooperative"), RING),
    **{task: {"trucks": [0.0, 0.2]} for task in BEHIND_A_DRIVE},
    "Motorway": {"density": [0.1, 0.15], "p_range": {"choice": [[0, 0.1], [0.2, 0.3]]}},
    "Platoon": {"gap": [20, 40], "leaders": [1, 4]},
    "OpenRoad": {"length": [100, 200], "fluctuation": [0, 8]},
    "Merge": {"p_ramp": [0, 0.2]},
    "RingRoad": {"length": [800, 1000]},
    "SmallRing": {"length": [260, 300]},
}


def test_roads_are_drawn_from_their_ranges():
    roads = make_plan("PaceCar", {}, {"randomize": {**RING, "start": ["even", "queue"]}}, 0).roads
    random = np.random.default_rng(0)
    configs = [roads.draw(random).config for _ in range(300)]
    assert 60 <= min(c.length for c in configs) < 70 < 290 < max(c.length for c in configs) <= 300
    assert all(
        0.06 < c.cars / c.length < 0.21 and (c.p == 1 / 64 or 0.1 <= c.p <= 0.2) for c in configs
    )
    assert 120 < sum(c.p == 1 / 64 for c in configs) < 180
    assert {c.start for c in configs} == {"even", "queue"}
    validation = roads.validation_roads(0)
    assert len({road.config.length for road in validation}) > 15
    assert {road.config.horizon for road in validation} == {1000}


@pytest.mark.parametrize("algorithm", ["batch-ppo", "cem"])
@pytest.mark.each_kernel
@pytest.mark.slow_except("PaceCar", "Freeway-v1")
def test_a_told_policy_takes_its_values_from_the_env(task, algorithm, tmp_path):
    draws = DRAWS.get(task, {"sensor_noise": [0.0, 0.1]})
    recipe = {**TINY[algorithm], "randomize": draws, "told": True, "checkpoints": 1}
    train(task, tmp_path, recipe, horizon=6, episodes=2)
    with np.load(tmp_path / "policy.npz") as stored:
        assert stored["told_names"].tolist() == sorted(recipe["randomize"])
        assert stored["format"] == (4 if "mean_seconds" in stored or "Freeway" in task else 2)
    if algorithm != "cem":
        rows = np.vstack([step[0] for step in rollout(make_vec(task, 4, controlled=1))])
        arrays, model = (load_policy(path, task) for path in (tmp_path, tmp_path / "model.zip"))
        assert (
            np.isclose(
                arrays.predict(rows)[0].ravel(),
                model.predict(rows, deterministic=True)[0].ravel(),
                atol=1e-3,
            ).mean()
            > 0.98
        )


def test_sb3_trains_on_drawn_roads_too(tmp_path, monkeypatch):
    from traffic_gym.engine.batch.batch import Batch

    lengths, step = set(), Batch.step
    monkeypatch.setattr(
        Batch, "step", lambda b, *a: lengths.add(b.task.config.length) or step(b, *a)
    )
    train(
        "PaceCar", tmp_path, {**TINY["ppo"], "randomize": RING, "told": True}, horizon=8, episodes=2
    )
    assert len(lengths) > 5


def test_a_density_is_drawn_for_the_practice_road():
    recipe = {"practice": {"length": 400}, "randomize": {"density": [0.15, 0.2]}}
    roads = make_plan("PaceCar", {}, recipe, 0).roads
    assert roads.draw(np.random.default_rng(0)).config.cars >= 60
    assert max(road.config.cars for road in roads.validation_roads(0)) <= 20


def test_a_told_zip_follows_the_fields_as_its_weights_do(tmp_path):
    train(
        "PaceCar", tmp_path, {**TINY["ppo"], "randomize": RING, "told": True}, horizon=8, episodes=2
    )
    arrays, model = (load_policy(path, "PaceCar") for path in (tmp_path, tmp_path / "model.zip"))
    scores = [evaluate("PaceCar", p, 4, length=300, p=0.2, horizon=50) for p in (arrays, model)]
    assert scores[0]["flow"].mean == pytest.approx(scores[1]["flow"].mean, rel=0.01)


@pytest.mark.parametrize("mode", ["sync", "vector_entry_point"])
def test_the_generalist_acts_on_what_it_is_told(mode):
    env = make_vec("PaceCar", 2, vectorization_mode=mode)
    rows, policy = (
        np.array([step[0] for step in rollout(env, 300)]),
        baselines.make("generalist", env),
    )
    before = policy(rows)
    env.reset(options={"fields": {"p": 0.25}})
    assert (policy(rows) != before).any()
    assert (policy(rows) == baselines.make("generalist", make("PaceCar", p=0.25))(rows)).all()


@pytest.mark.parametrize(
    ("name", "recipe", "message"),
    [
        ("PaceCar", {"randomize": {"lenght": [1, 2]}}, "Did you mean 'length'"),
        ("PaceCar", {"randomize": {"length": [300, 60]}}, "is no range"),
        ("PaceCar", {"randomize": {"length": [60.5, 70]}}, "two integers"),
        ("PaceCar", {"randomize": {"p": [0.1, 0.2, 0.3]}}, "choice"),
        ("PaceCar", {"randomize": {"cars": [10, 200]}}, "randomize: cars: 1.. is not allowed"),
        ("PaceCar", {"randomize": {"share": [0, 3]}}, "change the observation's columns"),
        ("PaceCar", {"randomize": {"p": [0, 1]}, "practice": {"p": 0.5}}, "training override"),
        ("PaceCar", {"randomize": {"start": ["even", "queue"]}, "told": True}, "no number"),
        ("PaceCar", {"randomize": {"density": [-1, 0]}}, "density: -1 is not"),
        ("PaceCar", {"randomize": {"density": {"choice": ["x"]}}}, "density: 'x' is not"),
        ("PaceCar", {"randomize": {**RING, "length": ["a"]}}, "length: 'a' is not"),
        ("PaceCar", {"randomize": {"p": [0, np.inf]}}, "p: inf is not"),
        ("PaceCar", {"randomize": {"length": [60, 10**30]}}, "length: 10+ is not"),
        ("Motorway", {"randomize": {"p_range": [0.1, 0.3]}}, "no single number"),
        ("PaceCar", {"told": True}, "need randomize"),
        ("PaceCar", {"critic_told": True, "shared": False}, "critic_told: context inputs"),
        ("PaceCar", {"critic_told": True, "randomize": RING}, "shared = false"),
        ("Platoon", {"randomize": {"density": [0.1, 0.2]}}, "Unknown field to draw"),
        ("Cooperative", {"randomize": RING, "algorithm": "ppo"}, "ppo cannot follow"),
    ],
)
def test_bad_draws(name, recipe, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train(name, tmp_path / "run", recipe)
    assert not (tmp_path / "run").exists()


def without_hidden(algorithm):
    return {name: value for name, value in TINY[algorithm].items() if name != "hidden"}


@pytest.mark.parametrize("algorithm", ["batch-ppo", "ppo", "a2c", "dqn", "cem"])
def test_a_run_starts_as_the_weights_that_it_is_given(algorithm, tmp_path):
    train(
        "PaceCar",
        tmp_path,
        without_hidden(algorithm),
        start_from="pretrained",
        horizon=200,
        episodes=2,
    )
    first = (tmp_path / "curve.csv").read_text().splitlines()[1].split(",")
    expected = evaluate("PaceCar", "pretrained", 2, (1 << 96), horizon=200)["return"].mean
    assert (int(first[1]), float(first[3])) == (0, pytest.approx(expected, rel=0.01))
    assert json.loads((tmp_path / "run.json").read_text())["start_from"]["source"] == "pretrained"


@pytest.mark.slow
def test_a_curriculum_can_add_told_inputs_and_be_resumed(tmp_path):
    first = train("PaceCar", tmp_path / "first", TINY["cem"], horizon=10, episodes=2)
    recipe = {**without_hidden("batch-ppo"), "randomize": RING, "told": True}

    def stop(*progress):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(
            "PaceCar", tmp_path / "second", recipe, start_from=first, horizon=10, on_progress=stop
        )
    (first / "policy.npz").unlink()
    second = train("PaceCar", tmp_path / "second", resume=True, episodes=2)
    (job,) = sweep(
        "PaceCar",
        tmp_path / "third",
        recipe=without_hidden("cem"),
        start_from=second,
        fields={"horizon": 10},
        episodes=2,
    )
    assert job.error is None


@pytest.mark.parametrize(
    ("name", "start", "recipe", "message"),
    [
        ("PaceCar", "pretrained", {"hidden": [5]}, r"hidden: .* \(32, 32\)"),
        ("PaceCar", "expert", {}, "use the setting imitation"),
        ("PaceCar", "nowhere", {}, "cannot be read"),
        ("PaceCar", "generalist", {"randomize": {"p": [0, 1]}}, "have the context"),
        ("Platoon", "pretrained", {"algorithm": "sac"}, "sac cannot go on"),
        ("Motorway", weights_file("PaceCar"), {}, "trained on traffic_gym/PaceCar"),
    ],
)
def test_weights_that_do_not_fit_are_refused(name, start, recipe, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train(name, tmp_path / "run", recipe, start_from=start)


@pytest.mark.parametrize("cars", [{"cars": [10, 30]}, {"density": [0.1, 0.3]}])
def test_all_cars_are_told_up_to_the_most_that_are_drawn(cars):
    recipe = {"randomize": {"controlled": {"choice": ["all", [1, 4]]}, **cars}, "told": True}
    names, _, high = make_plan("Cooperative", {}, recipe, 0).roads.told
    assert high[names.index("controlled")] == 30


CRITIC_TOLD = {**TINY["batch-ppo"], "randomize": RING, "shared": False, "critic_told": True}


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.slow
def test_a_told_critic_leaves_the_policy_its_own_inputs(told, tmp_path):
    train("PaceCar", tmp_path, {**CRITIC_TOLD, "told": told}, horizon=10, episodes=2)
    assert json.loads((tmp_path / "run.json").read_text())["recipe"]["critic_told"]
    with np.load(tmp_path / "policy.npz") as stored:
        assert len(stored["weights_0"]) == 10 + 3 * told
    scores = [
        evaluate("PaceCar", path, 2, horizon=20) for path in (tmp_path, tmp_path / "model.zip")
    ]
    assert scores[0]["flow"].mean == pytest.approx(scores[1]["flow"].mean, rel=0.05)


def test_the_penetration_rate_is_the_controlled_share_on_a_road_of_any_size():
    recipe = {**TINY["es"], "randomize": {"controlled": [5, 50]}, "told": ["penetration"]}
    told = make_plan("Motorway", {}, recipe, 0).roads.told
    for cars, controlled, expected in ((96, 24, -0.5), (48, 12, -0.5), (40, "all", 1)):
        config = make("Motorway", cars=cars, controlled=controlled).unwrapped.config
        assert told.inputs(config) == [expected]
    assert make_plan("Motorway", {}, recipe | {"told": True}, 0).roads.told.names == ("controlled",)
    for task, drawn in (("Motorway", {"length": [300, 400]}), ("Merge", {"controlled": [8, 32]})):
        with pytest.raises(InputError, match="penetration"):
            make_plan(task, {}, recipe | {"randomize": drawn}, 0)


def test_only_the_critic_reads_what_it_is_told():
    plan, random = make_plan("PaceCar", {}, CRITIC_TOLD, 0), np.random.default_rng(0)
    roads = TrainingRows(plan.roads, 8, CarRows())
    roads.restart(0, 0)
    assert plan.roads.critic_told.names == ("density", "length", "p")
    assert len(np.unique(roads.rows[:, 10:], axis=0)) == 4
    model, middle = ActorCritic(10, [8], 6, False, random, 3), roads.rows.copy()
    middle[:, 10:] = 0
    told, untold = (model.act(rows, np.random.default_rng(1)) for rows in (roads.rows, middle))
    assert (told[1] == untold[1]).all()
    assert (told[2] != untold[2]).all()
    (weights, biases), (last, bias) = model.critic_layers()
    folded = np.maximum(middle[:, :10] @ weights.T + biases, 0) @ last.T + bias
    np.testing.assert_allclose(folded.ravel(), untold[2], atol=1e-5)


def test_an_untold_critic_stays_out_of_the_stored_plan():
    assert "critic_told" not in make_plan("PaceCar", {}, {}, 0).as_dict()["recipe"]
