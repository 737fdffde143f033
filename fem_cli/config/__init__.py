"""Read YAML, apply overrides, validate."""
