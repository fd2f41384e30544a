"""Evaluation, intervals, jam tracking and platoon stability."""
