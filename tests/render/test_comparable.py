"""Pictures that a reader lays side by side."""

import traffic_gym
from traffic_gym.plots.diagram import comparison
from traffic_gym.plots.metric_curves import comparison_figure


def test_diagrams_behind_a_leader_share_one_scale():
    traces = {
        str(cars): traffic_gym.record("Convoy", "published", cars=cars, controlled=1, seconds=10)
        for cars in (5, 20)
    }
    short, long = (ax for ax in comparison(traces).axes if ax.get_title("left"))
    assert short.get_ylim() == long.get_ylim()
    assert short.yaxis_inverted()


def test_a_policy_keeps_its_marker_and_dashes_in_any_company():
    looks = []
    for policies in (["expert", "tuned"], ["published", "tuned", "expert"]):
        found = traffic_gym.compare("PaceCar", policies, {"cars": [12, 14]}, 2, horizon=5)
        lines = comparison_figure(found, ["flow"]).axes[0].lines
        looks.append({one.get_label(): (one.get_marker(), one.get_linestyle()) for one in lines})
    assert looks[0].items() <= looks[1].items()
    assert len(set(looks[1].values())) == 3
