"""Frames and text pictures of a road, drawn without a display or Matplotlib."""
