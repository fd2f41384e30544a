"""OpenRoad: passing cars choose a speed and a movement rule, on a lane with open ends."""
