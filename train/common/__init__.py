"""What all algorithms share: their settings, their roads and their place in the loop."""
