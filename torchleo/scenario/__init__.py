"""Scenarios: validated, frozen settings, from a preset or a TOML file.

Start with `scenario`. Its tables are in `radio`, `settings`, `effects` and `orbit`. `section` is their common base,
and `tables` reads and writes TOML. `channel_file` reads the channels that users bring, and those in `channels/`.
"""
