"""The papers' claims, from the full reproduction: `python -m checks.papers [PAPER]...`."""

from functools import partial
from tempfile import TemporaryDirectory

from checks.stored import Table, run_parts
from traffic_gym.reproduce import PAPERS, reproduce
from traffic_gym.reproduce.report import claim_table
from traffic_gym.storage.tables import markdown_text


def claims(paper: str) -> Table:
    with TemporaryDirectory() as folder:
        header, rows = claim_table(*reproduce(folder, paper))
    return [[*map(markdown_text, row)] for row in (header, *rows)]


if __name__ == "__main__":
    run_parts("checks.papers", {f"claims-{paper}": partial(claims, paper) for paper in PAPERS})
