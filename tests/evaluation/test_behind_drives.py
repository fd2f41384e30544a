"""Results name their drives, and several drives give an interval of their own."""

import json

import numpy as np
import pytest

from tests.helpers import make
from traffic_gym import compare, evaluate, record
from traffic_gym.plots.diagram import comparison

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SECONDS = np.arange(300)
SMALL = {"cars": 4, "controlled": 1}


@pytest.fixture
def folder(tmp_path):
    for size in (1, 3, 8):
        table = np.column_stack([SECONDS, 15 + size * np.sin(SECONDS / 8)])
        np.savetxt(tmp_path / f"{size}.csv", table, delimiter=",", header="time,speed (m/s)")
    return tmp_path


def test_a_stub_in_a_folder_is_named(folder):
    make("Convoy", drive=folder)
    (folder / "stub.csv").write_text("time,speed (m/s)\n0,0\n2,0")
    with pytest.warns(UserWarning, match=r"stub\.csv lasts only 2 s"):
        make("Convoy", drive=folder)


def test_tables_and_pictures_name_the_drive(folder, cli):
    words, fields = "of 299 s behind 3.csv", {"drive": folder / "3.csv", **SMALL}
    assert words in repr(evaluate("Convoy", "acc", 2, **fields))
    assert words in compare("Convoy", "acc", episodes=2, **fields).markdown()
    assert words in comparison({"acc": record("Convoy", "acc", **fields)}).get_suptitle()
    assert words in cli("evaluate Convoy --episodes 2 --set drive=3.csv")[1]


def test_several_drives_get_an_interval_over_drives(folder, cli):
    fields = {"drive": folder, "cars": 20}
    gain = evaluate("Convoy", "tuned", 60, **fields) - evaluate("Convoy", "none", 60, **fields)
    each, over, these = gain.by_drive("fuel"), gain.over_drives("fuel"), gain["fuel"]
    alone = fields | {"drive": folder / "8.csv"}
    own = evaluate("Convoy", "tuned", 60, **alone) - evaluate("Convoy", "none", 60, **alone)
    assert each["8.csv"].mean == pytest.approx(own.samples["fuel"][gain.drives == "8.csv"].mean())
    assert over.mean == pytest.approx(np.mean([one.mean for one in each.values()]))
    assert over.high - over.low > 5 * (these.high - these.low)
    line = "evaluate Convoy --policy none --policy tuned --episodes 60 --set drive=. --set cars=20"
    assert all(str(one) in cli(line)[1] for one in (over, *each.values()))
    assert str(over) in cli(line, "--minus", "none")[1]
    assert list(json.loads(cli(line, "--json")[1])["by_drive"]["tuned"]["fuel"]) == list(each)
