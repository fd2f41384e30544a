"""`compare`: several policies at every combination of some fields' values, on several cores."""
