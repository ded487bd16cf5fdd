"""Scenarios: validated, frozen settings, from a preset or a TOML file."""
