"""What all algorithms share: recipes, training roads, network inputs and `Learner`."""
