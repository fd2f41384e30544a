"""How a road describes itself to the engine: `Task`, its config, features and cars."""
