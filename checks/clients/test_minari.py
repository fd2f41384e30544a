import gymnasium as gym
import minari
import pytest

from traffic_gym import baselines, evaluate


@pytest.mark.filterwarnings("ignore:.*is set to None")
def test_a_dataset_holds_the_experts_episodes(task, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(gym.make(f"traffic_gym/{task}-v0", horizon=20), record_infos=True)
    policy = baselines.make("expert", task)
    for seed in range(3):
        (observation, _), truncated = env.reset(seed=seed), False
        while not truncated:
            observation, _, _, truncated, _ = env.step(policy(observation))
    env.create_dataset("traffic/expert-v0", algorithm_name="expert")
    dataset = minari.load_dataset("traffic/expert-v0")
    returns = [episode.rewards.sum() for episode in dataset.iterate_episodes()]
    recovered = dataset.recover_environment()
    assert returns == pytest.approx(evaluate(recovered, "expert", 3).samples["return"])
