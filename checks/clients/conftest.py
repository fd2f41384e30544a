"""Short runs of other libraries on this package's envs: `make clients`."""

import os

import pytest

os.environ |= {"WANDB_MODE": "disabled", "HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}


@pytest.fixture(params=["PaceCar", "Cooperative", "Platoon"])
def task(request, tmp_path, monkeypatch):
    """One car, many cars, and continuous actions."""
    monkeypatch.chdir(tmp_path)
    return request.param
