"""Building the content of results.json from the evaluations of each case (a task and config)."""

import warnings
import zlib
from collections import defaultdict
from collections.abc import Collection
from itertools import combinations
from typing import Any

import numpy as np

from traffic_gym.baselines.networks.network import OTHER_ACTIONS, OTHER_COLUMNS
from traffic_gym.benchmark import scores
from traffic_gym.benchmark.differences import between
from traffic_gym.benchmark.entries import Run
from traffic_gym.benchmark.lineup import OPPONENT
from traffic_gym.benchmark.measures import units_of
from traffic_gym.benchmark.suite import Case, Suite
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.task.registry import env_id
from traffic_gym.evaluation.metrics.safety import MIN_TTC
from traffic_gym.evaluation.results import Evaluation, across_runs, worst_ttc


class ResultsBuilder:
    def __init__(self, suite: Suite, entries: Collection[str]) -> None:
        self._suite, self._entries = suite, entries
        self._cases: dict[str, Any] = {}
        self._failures: list[dict[str, str]] = []
        self._left_out: list[dict[str, str]] = []
        self._failed: set[tuple[str, str]] = set()  # (policy, case)
        self._ran: set[tuple[str, str]] = set()  # (policy, run), if it ran on any case.
        # Bootstrap scores by policy and case, where none of the policy's runs failed.
        self._resampled: dict[str, dict[str, Array]] = defaultdict(dict)
        # By policy and case, the share of runs that are significantly worse than the reference.
        # Each run is tested alone, since the wide interval over all runs would hide a bad one.
        self._harm: dict[tuple[str, str], float] = {}

    def add_failure(self, policy: str, run: Run, case: Case, error: Exception) -> None:
        """Record a run that failed, or leave out one whose weights do not fit the case."""
        cause = " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])
        entry = {"policy": policy, "run": run.label, "task": case.name, "error": cause}
        is_baseline = policy not in self._entries
        unfit = getattr(error, "field", None) in (OTHER_COLUMNS, OTHER_ACTIONS)
        if unfit and (is_baseline or self._suite.scores_gain):
            self._left_out.append(entry)
            if is_baseline:  # The user did not ask for it, so fitting no case is no failure.
                self._ran.add((policy, run.label))
        else:
            self._failures.append(entry)
            self._failed.add((policy, case.name))

    def add_case(self, case: Case, evaluations: dict[str, list[tuple[Run, Evaluation]]]) -> None:
        task, reference = case.task, self._suite.reference_of(case.task)
        if reference not in evaluations:
            raise InputError(f"{case.name}'s {reference} failed: {self._failures[-1]['error']}")
        # The scripted baselines to beat. A user's policy with the same name does not count.
        opponents: dict[str, Evaluation] = {
            name: evaluations[name][0][1]
            for name in ("expert", "tuned")
            if name in evaluations and name not in self._entries
        }
        if OPPONENT in evaluations:
            opponents["tuned"] = evaluations.pop(OPPONENT)[0][1]
        rows, zero = {}, evaluations[reference][0][1]
        one = self._returns_that_score_one(case, zero, opponents.get("expert"))
        for name, runs in evaluations.items():
            results = [result for _, result in runs]
            rows[name], resampled = self._row(case, results, zero, one, opponents)
            harms = [(result - zero)["return"].high < 0 for result in results]
            self._harm[name, case.name] = float(np.mean(harms))
            self._ran |= {(name, run.label) for run, _ in runs}
            if trainings := [run.training for run, _ in runs if run.training]:
                minutes = float(np.median([training["minutes"] for training in trainings]))
                rows[name]["training"] = {**trainings[0], "minutes": minutes}
            if (name, case.name) not in self._failed:
                self._resampled[name][case.name] = resampled
        self._add_differences(case, rows, evaluations, reference)
        self._cases[case.name] = {
            "env": env_id(task.name),
            "config": task.config.model_dump(mode="json"),
            "group": case.group,
            "headline": task.headline,
            "reference": reference,
            "units": units_of(task, rows[reference]["metrics"]),
            "policies": rows,
        }

    def _add_differences(
        self,
        case: Case,
        rows: dict[str, Any],
        evaluations: dict[str, list[tuple[Run, Evaluation]]],
        reference: str,
    ) -> None:
        """Store each pair's difference in the earlier row. Every row has the reference's already.

        Two baselines are compared only in return and the headline, which keeps the file small.
        """
        results = {n: [one for _, one in runs] for n, runs in evaluations.items() if n != reference}
        for first, second in combinations(results, 2):
            metrics = list(rows[first]["metrics"])
            if first not in self._entries:
                metrics = [metric for metric in metrics if metric in ("return", case.task.headline)]
            rows[first].setdefault("minus", {})[second] = {
                metric: between(results[first], results[second], metric)._asdict()
                for metric in metrics
            }

    def _returns_that_score_one(
        self, case: Case, reference: Evaluation, expert: Evaluation | None
    ) -> Array:
        """Return, by episode, the return that scores 1. NaN means no gain to divide by."""
        zero = reference.samples["return"]
        if self._suite.scores_gain:
            one, why = zero + zero * np.sign(zero.mean()), "the reference's return is 0"
        else:
            one = expert.samples["return"] if expert else zero
            why = "v1 needs an expert that beats published. Use suite v2"
            why = why if self._suite.frozen else 'no expert beats published. Use score = "gain"'
        if one.mean() > zero.mean():  # Dividing by a negative gain would reverse the ranking.
            return one
        warnings.warn(f"{case.name} has no scores: {why}.", stacklevel=5)
        return np.full_like(zero, np.nan)

    def _row(
        self,
        case: Case,
        runs: list[Evaluation],
        reference: Evaluation,
        one: Array,
        opponents: dict[str, Evaluation],
    ) -> tuple[dict[str, Any], Array]:
        returns = np.array([run.samples["return"] for run in runs])
        zero = reference.samples["return"]
        # One seed per task: its cases share runs and episodes, so they are resampled together.
        resampled = scores.resampled_scores(returns, zero, one, zlib.crc32(case.task.name.encode()))
        metrics = [metric for metric in reference if self._suite.reports(metric, case)]
        row = {
            "runs": len(runs),
            "run_scores": resampled[0].tolist(),
            "score": scores.case_score(resampled, returns, zero, one)._asdict(),
            "metrics": {metric: across_runs(runs, metric)._asdict() for metric in metrics},
            "minus_published": {m: across_runs(runs, m, reference)._asdict() for m in metrics},
        }
        if MIN_TTC in metrics:  # A mean over episodes hides the closest call.
            worst = [least for run in runs if (least := worst_ttc(run)) is not None]
            row |= {"worst": {MIN_TTC: min(worst)}} if worst else {}
        if notes := list(dict.fromkeys(note for run in runs for note in run.notes)):
            row["notes"] = notes
        for name, opponent in opponents.items():
            row[f"minus_{name}"] = across_runs(runs, "return", opponent)._asdict()
        return row, resampled

    def content(self) -> dict[str, Any]:
        groups: dict[str, list[str]] = defaultdict(list)
        for case in self._suite.cases:
            groups[case.group].append(case.name)
        iqm = {
            group: {
                policy: self._summary(policy, cases)["iqm"]
                for policy, scored in self._resampled.items()
                if scored.keys() >= set(cases)
            }
            for group, cases in groups.items()
        }
        left_out = [one for one in self._left_out if (one["policy"], one["run"]) in self._ran]
        # A run that fits no case at all counts as a failure.
        never_fit = [one for one in self._left_out if one not in left_out]
        content = {"iqm": iqm, "cases": self._cases, "failures": self._failures + never_fit}
        if not self._suite.scores_gain:
            return content | ({"left_out": left_out} if left_out else {})
        for case in self._suite.cases:
            if case.group == "wide":
                groups[f"wide, {case.task.name}"].append(case.name)
        summary = {
            group: {
                policy: self._summary(policy, cases)
                for policy, scored in self._resampled.items()
                if scored.keys() & set(cases)
            }
            for group, cases in groups.items()
        }
        return {**content, "summary": summary, "left_out": left_out}

    def _summary(self, policy: str, cases: list[str]) -> dict[str, Any]:
        """Summarise a policy over those of `cases` that it finished and that have scores."""
        finished = [case for case in cases if case in self._resampled[policy]]
        scored = [case for case in finished if np.isfinite(self._resampled[policy][case][0]).all()]
        rows = {case: self._cases[case]["policies"][policy] for case in scored or finished}
        worst = min(rows, key=lambda case: rows[case]["score"]["mean"])
        return {
            "cases": len(scored),
            "of": len(cases),
            "iqm": scores.interquartile_mean([self._resampled[policy][c] for c in rows])._asdict(),
            "worst": {"case": worst, **rows[worst]["score"]},
            "harmed": sum(self._harm[policy, case] for case in rows),
        }
