"""`compare`: evaluating several policies over a grid of config values, on several cores."""
