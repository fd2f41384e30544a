"""Steps any task in batches. It knows no road, and nothing of Gymnasium."""
