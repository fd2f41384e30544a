"""Users' functions, imperfect sensors, and drivers who do not always comply."""
