import importlib

import pytest
import torch
from benchmarl.algorithms import IppoConfig, MappoConfig, MasacConfig, QmixConfig
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import GruConfig, MlpConfig
from torchrl.envs import ExplorationType, set_exploration_type

from tests.helpers import ROOT
from traffic_gym import benchmarl_task, evaluate, record

pytestmark = pytest.mark.filterwarnings("ignore:No episode terminated")


def trained(task, folder, algorithm=MappoConfig, model=MlpConfig, **settings):
    config = ExperimentConfig.get_from_yaml()
    for kind in ("on_policy", "off_policy"):
        setattr(config, f"{kind}_n_envs_per_worker", 2)
        setattr(config, f"{kind}_collected_frames_per_batch", 24)
    config.on_policy_n_minibatch_iters = config.off_policy_n_optimizer_steps = 1
    config.on_policy_minibatch_size = config.off_policy_train_batch_size = 24
    config.off_policy_memory_size, config.max_n_frames = 100, 48
    config.evaluation_interval, config.evaluation_episodes = 48, 2
    config.loggers, config.render, config.save_folder = [], False, str(folder)
    vars(config).update(settings)
    experiment = Experiment(task, algorithm.get_from_yaml(), model.get_from_yaml(), 0, config)
    experiment.run()
    return experiment


@pytest.mark.parametrize(
    ("name", "algorithm", "model"),
    [
        ("Motorway", MappoConfig, MlpConfig),
        ("PaceCar", IppoConfig, MlpConfig),
        ("Cooperative", QmixConfig, MlpConfig),
        ("Cooperative", IppoConfig, GruConfig),
        ("Merge", MappoConfig, MlpConfig),
        ("Freeway-v1", MasacConfig, MlpConfig),
    ],
)
def test_it_trains_and_its_policy_is_scored_as_it_plays(name, algorithm, model, tmp_path):
    experiment = trained(benchmarl_task(name, horizon=8), tmp_path, algorithm, model)
    experiment.test_env.set_seed(0)
    with set_exploration_type(ExplorationType.DETERMINISTIC), torch.no_grad():
        rollout = experiment.test_env.rollout(8, experiment.policy)
    returns = rollout["next", "agents", "reward"][:, :, 0, 0].sum(dim=1).numpy()
    found = evaluate(name, experiment.policy, 2, horizon=8)
    assert found.samples["return"] == pytest.approx(returns, rel=1e-5)
    cars = 24 if name == "Merge" else 3
    assert record(name, experiment.policy, horizon=8, controlled=cars).action.shape[1] == cars


def test_a_local_return_ends_when_the_car_leaves(tmp_path):
    task = benchmarl_task("OpenRoad", reward="local")
    task.config["horizon"] = 30
    env = trained(task, tmp_path, IppoConfig, render=True).env_func()
    rollout = env.rollout(40, break_when_any_done=False)
    before, after = rollout["agents"], rollout["next", "agents"]
    assert rollout["next", "done"].sum(dim=1).tolist() == [[1], [1]]
    left = before["filled"] & ~after["filled"]
    assert left.any() and after["done"][left | after["new_car"]].all()
    assert after["done"][:, 29].all() and after["done"].float().mean() < 0.2


def test_the_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")  # BenchMARL pickles the script's callback.
    importlib.import_module("benchmarl_ippo").main(iterations=1, episodes=2)
    assert "minus published" in capsys.readouterr().out
