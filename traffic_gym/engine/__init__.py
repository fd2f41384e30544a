"""The simulation engine: it steps any task in batches, and knows neither roads nor Gymnasium."""
