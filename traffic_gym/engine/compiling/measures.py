"""What a step measures, as rows: the reward, then the task's metrics in order."""

REWARD, FLOW, MEAN_SPEED, STOPPED = range(4)
FIRST_METRIC = FLOW
FIRST_OWN_METRIC = 4  # The first after those that every task has.

LOW_TTC_SECONDS = 4.0  # `low_ttc` counts the cars that would reach the next one sooner.
