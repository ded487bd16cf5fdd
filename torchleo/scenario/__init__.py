"""Scenarios: validated, frozen settings, from a preset or a TOML file.

Start with `scenario`. Its tables are in `radio`, `settings`, `effects` and `orbit`. `section` is their common base,
and `tables` reads and writes TOML.
"""
