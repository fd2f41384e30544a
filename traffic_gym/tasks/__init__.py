"""One task a road: typed config, start state, action, observation and reward."""
