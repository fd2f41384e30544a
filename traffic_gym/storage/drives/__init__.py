"""Reading users' tables of recorded drives (one car's speeds) and leader-follower pairs."""
