"""RingRoad and SmallRing: one periodic lane in metres and seconds, with calibrated drivers."""
