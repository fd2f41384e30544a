import csv
import re

import pytest

from docs.tools.tables import on_site
from tests.helpers import ROOT
from traffic_gym.evaluation.intervals import Interval
from traffic_gym.reproduce import PAPERS, reproduce
from traffic_gym.reproduce.study import Claim
from traffic_gym.storage.tables import markdown_text

KNOWN_TO_DIFFER = re.compile(
    r"Change in jams \(%\), 5%|Jam width \(cars\), (?!100)|Mean speed|Speed over top speed"
    r"|Start of the 50 steps|The k at which the b-a path's flow is lowest"
    r"|Jam speed|Outflow .*(PaceCar$|brake-light|IDM)|Capacity drop"
)
# From an independent implementation: density and flow at k = 0, 2, 4, 5, 6, 7, 8.
OPEN_ROAD = {
    "nb-nf": ".525 9999 .584 9906 .678 9734 .765 9500 .759 9036 .753 8640 .749 8293",
    "b-nf-a": ".467 10000 .501 9923 .647 9665 .655 9183 .682 8808 .757 8551 .793 8413",
    "b-nf": ".488 9919 .471 8476 .447 7395 .436 6921 .420 6470 .415 6004 .397 5476",
}


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    return folder, {study.name: study for study in reproduce(folder, quick=True)}


@pytest.mark.slow
@pytest.mark.parametrize("paper", PAPERS)
def test_quick_claims_hold_but_for_those_known_to_differ(report, paper):
    for claim in report[1][paper].claims:
        assert claim.holds != bool(KNOWN_TO_DIFFER.match(claim.statement)), claim
        assert claim.holds or claim.reason, claim


@pytest.mark.slow
@pytest.mark.parametrize("paper", PAPERS)
def test_the_manual_lists_each_claim_with_its_verdict(report, paper):
    page = on_site((ROOT / "docs" / "papers" / f"{paper}.md").read_text(encoding="utf-8"))
    for claim in report[1][paper].claims:
        # --quick stops at a smaller depth, which some statements name.
        statement = re.escape(markdown_text(claim.statement)).replace(r"\.\.6", r"\.\.18")
        assert re.search(rf"\| {statement} \|.*\| {claim.verdict} \|", page), claim


@pytest.mark.slow
def test_the_open_road_gives_the_expected_table(report):
    rows = {(row["rule"], row["fluctuation"]): row for row in report[1]["yamamoto"].tables["paths"]}
    for rule, text in OPEN_ROAD.items():
        numbers = [float(number) for number in text.split()]
        for k, density, flow in zip(
            (0, 2, 4, 5, 6, 7, 8), numbers[::2], numbers[1::2], strict=True
        ):
            assert rows[rule, k]["density"] == pytest.approx(density, abs=0.03), (rule, k)
            assert rows[rule, k]["flow"] == pytest.approx(flow, abs=75), (rule, k)


@pytest.mark.slow
def test_the_jams_are_those_of_an_independent_implementation(report):
    ours = {claim.statement: claim.ours.mean for claim in report[1]["realism"].claims}
    for drivers, speed, outflow in (
        ("PaceCar", 6.75, 860),  # A car leaves every 4 steps, and loses 7.5 m on the one before.
        ("PaceCar with p0=0.4", 15.9, 1895),
        ("kkw", 15.5, 1800),
        ("brake-light", 13.5, 1560),
    ):
        assert ours[f"Jam speed (km/h), {drivers}"] == pytest.approx(speed, rel=0.04)
        assert ours[f"Outflow (veh/h), {drivers}"] == pytest.approx(outflow, rel=0.04)


@pytest.mark.slow
def test_the_report_is_self_contained_and_complete(report):
    folder, studies = report
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert re.findall(r'src="(.{5})', page) == ["data:"] * len(list(folder.glob("*.png")))
    claims = list(csv.DictReader((folder / "claims.csv").read_text(encoding="utf-8").splitlines()))
    assert len(claims) == sum(len(study.claims) for study in studies.values())
    assert page.count('<tr class="differs">') == sum(row["verdict"] == "differs" for row in claims)
    assert all(path.read_bytes().startswith(b"format,") for path in folder.glob("*.csv"))


def test_verdicts_follow_the_numbers():
    ours = Interval(1.0, 0.5, 1.5)
    assert Claim("", "", 1.2, ours, 0.2).holds
    assert not Claim("", "", 1.3, ours, 0.2).holds
    assert Claim("", "", 0.4, ours, relation=">").holds
    assert not Claim("", "", 0.6, ours, relation=">").holds
    assert not Claim("", "", 1.4, ours, relation="<").holds
    assert not Claim("", "", 0, Interval(*[float("nan")] * 3), 1).holds
