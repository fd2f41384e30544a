"""PaceCar, Bottleneck and Cooperative: desired speeds on one periodic lane."""
