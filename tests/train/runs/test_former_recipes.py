"""A sweep knows the jobs that earlier versions finished, whose names these are."""

import re
import shutil

import pytest

from tests.helpers import ROOT
from traffic_gym.train import sweep, train
from traffic_gym.train.runs.plan import make_plan
from traffic_gym.train.runs.sweeps import former_plan


def swept(name, folder, **settings):
    shutil.copytree(ROOT / "tests/stored/format-2/run", folder / name)
    (job,) = sweep(re.match(r"\w+(-v1)?", name)[0], folder, **settings)
    return job.name


@pytest.mark.parametrize(
    ("name", "recipe"),
    [
        ("PaceCar-batch-ppo-seed0-3256dd6a", {}),
        ("PaceCar-batch-ppo-seed0-a7a47457", {"steps": 1000}),
        ("Bottleneck-batch-ppo-seed0-145d11e3", {}),
        ("Cooperative-batch-ppo-seed0-a46fd393", {}),
        ("Motorway-cem-seed0-9e9bf578", {}),
        ("Merge-cem-seed0-ace33d04", {}),
        ("SmallRing-cem-seed0-c798b983", {}),
        ("Convoy-v1-batch-ppo-seed0-dfd99252", {"algorithm": "batch-ppo"}),
        (
            "Convoy-v1-batch-ppo-seed0-822ff43a",
            {"algorithm": "batch-ppo", "practice": {"horizon": 500}, "gamma": 0.9},
        ),
    ],
)
def test_a_job_of_a_former_recipe_is_kept(name, recipe, tmp_path):
    with pytest.warns(UserWarning, match="earlier recipe"):
        assert swept(name, tmp_path, recipe=recipe) == name


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("PaceCar-batch-ppo-seed0-efc5a76b", {"fields": {"broadcast": False}}),
        ("PaceCar-ppo-seed0-d5e2f653", {"recipe": {"algorithm": "ppo"}}),
        ("Freeway-v1-batch-ppo-seed0-6a40e3c9", {"recipe": {"algorithm": "batch-ppo"}}),
    ],
)
def test_a_job_of_an_unchanged_recipe_has_its_old_name(name, settings, tmp_path):
    assert swept(name, tmp_path, **settings) == name


def test_a_start_decided_the_layers_then_too(tmp_path):
    start = train("Cooperative", tmp_path, {"steps": 1, "hidden": [8]}, episodes=1, horizon=20)
    recipe = former_plan(make_plan("Cooperative", {}, {}, 0, start), ())["recipe"]
    assert (recipe["hidden"], recipe["envs"]) == ([8], 48)


def test_a_start_ruled_out_imitation_then_too():
    recipe = former_plan(make_plan("Motorway", {}, {}, 0, "pretrained"), ())["recipe"]
    assert (recipe["imitation"], recipe["episodes"]) == (0, 8)
