"""Reading recorded drives and leader-follower pairs from tables, as people save them."""
