"""From a scenario to frames, or straight to snapshots.

Start with `simulation`. It draws a `scene` (with `pilots` and `profiles`), traces its paths (`propagation`), applies
the `effects`, sets the level (`link_budget`) and makes the samples (`rendering`). `shortcut` skips the samples.
"""
