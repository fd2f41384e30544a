"""Which policies are scored on each case (a task and config) of a benchmark suite.

An entry is a user's agent, with its training runs. A trial evaluates one policy on one case.
"""

from functools import partial
from typing import Any, NamedTuple

from traffic_gym.baselines import shipped_policy
from traffic_gym.baselines.rule_policy import baseline_table
from traffic_gym.baselines.tuned_here import TUNED_HERE
from traffic_gym.benchmark.entries import Run
from traffic_gym.benchmark.suite import MAIN, OWN, Case, Suite
from traffic_gym.configs.records import record_of
from traffic_gym.engine.factory.tasks import undisturbed
from traffic_gym.engine.runtime.slots import SlotsRanOut
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import EnvArgument
from traffic_gym.evaluation.grid.trials import Trial
from traffic_gym.evaluation.scores import UNDISTURBED
from traffic_gym.policies.loader import load_and_warn

OPPONENT = "tuned, as the opponent"  # Scored only for paired differences: it gets no row.


class Participant(NamedTuple):
    name: str
    run: Run
    trial: int  # An index into `Lineup.trials`.


class Lineup:
    """The participants of each case. Two names for the same rule share one trial."""

    def __init__(
        self,
        suite: Suite,
        entries: dict[str, list[Run]],
        stored: dict[str, list[Run]] | None = None,
    ) -> None:
        """`stored` holds the learners that come with the suite, which follow its baselines."""
        self._suite, self._entries, self._stored = suite, entries, stored or {}
        self.trials: list[Trial] = []
        self._trial_of: dict[object, int] = {}
        self.participants = [self._participants(case) for case in suite.cases]

    def _participants(self, case: Case) -> list[Participant]:
        task, participants = case.task, self._runs(case, self._entries)
        rules = baseline_table(task)
        if self._suite.reference_of(task) == UNDISTURBED:
            participants.append(self._baseline(UNDISTURBED, "published", case, undisturbed(task)))
        for name in (n for n in self._suite.baselines_of(task) if n not in self._entries):
            if name not in rules:  # Sensor noise does not apply to "none" or to a planner.
                road = task if name == TUNED_HERE else undisturbed(task)
                participants.append(self._baseline(name, name, case, road))
            elif case.group in (MAIN, OWN) or record_of(name).kind != "rule":
                first = next(other for other in rules if rules[other] is rules[name])
                participants.append(self._baseline(name, first, case, task))
        # Suites that predate `tuned` have no row for it, but their cases are judged against it.
        has_row = {"tuned", TUNED_HERE} & {*self._suite.baselines_of(task)} - {*self._entries}
        if self._suite.scores_gain and "tuned" in rules and not has_row:
            participants.append(self._baseline(OPPONENT, "tuned", case, task))
        return participants + self._runs(case, self._stored)

    def _runs(self, case: Case, entries: dict[str, list[Run]]) -> list[Participant]:
        participants = []
        for name, runs in entries.items():
            for run in (run for run in runs if run.drives(case.task)):
                make = partial(_make_users_policy, run, case.task)
                trial = self._add_trial(case, case.task, make, run.users_code)
                participants.append(Participant(name, run, trial))
        return participants

    def _baseline(self, label: str, name: str, case: Case, task: Task[Any]) -> Participant:
        key = task.name, repr(task.config), self._is_detailed(case), name
        if key not in self._trial_of:
            self._trial_of[key] = self._add_trial(case, task, partial(shipped_policy, name, task))
        return Participant(label, Run(label, partial(shipped_policy, name)), self._trial_of[key])

    def _is_detailed(self, case: Case) -> bool:
        """Whether a case needs the detailed metrics, which take most of the time."""
        suite = self._suite
        return case.group in (MAIN, OWN) or not suite.scores_gain or suite.reports_safety

    def _add_trial(self, case: Case, task: Task[Any], make: Any, users_code: object = None) -> int:
        suite, detailed = self._suite, self._is_detailed(case)
        ignored = (SlotsRanOut,) if suite.frozen and case.group != OWN else ()
        arguments = EnvArgument(task), make, suite.episodes, suite.seed, detailed
        self.trials.append(Trial(*arguments, users_code=users_code, ignored=ignored))
        return len(self.trials) - 1


def _make_users_policy(run: Run, task: Task[Any]) -> Any:
    policy = run.make(task)
    load_and_warn(policy, task)
    return policy
