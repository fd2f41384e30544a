"""PaceCar, Bottleneck and Cooperative: wished speeds on one periodic lane."""
