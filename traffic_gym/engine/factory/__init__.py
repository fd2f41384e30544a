"""From a name and fields to a task."""
