"""The searches without gradients."""
