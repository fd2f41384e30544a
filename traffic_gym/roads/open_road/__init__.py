"""OpenRoad: manners and speeds of passing cars on a lane that is open at both ends."""
