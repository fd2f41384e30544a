"""batch-ppo needs neither torch nor Stable-Baselines3."""

import subprocess
import sys

import pytest

from tests.helpers import TINY, run_python


@pytest.mark.slow
def test_batch_ppo_trains_without_the_train_extra(tmp_path):
    code = f"""
import sys
sys.modules.update(dict.fromkeys(["torch", "stable_baselines3", "tensorboard"]))
from traffic_gym.train import train
train("PaceCar", "run", {TINY["batch-ppo"]}, horizon=20, episodes=2)
"""
    run_python(code, cwd=tmp_path)
    assert (tmp_path / "run/model.zip").exists() and not (tmp_path / "run/tensorboard").exists()


@pytest.mark.slow
def test_a_run_does_not_wait_for_torch(tmp_path):
    script = (
        "import sys; from traffic_gym.train import train; "
        f"train('PaceCar', sys.argv[1], {TINY['batch-ppo']}, horizon=10, episodes=2); "
        "sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
    assert (tmp_path / "model.zip").exists()
