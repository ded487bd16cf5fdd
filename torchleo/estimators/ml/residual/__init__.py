"""What the paths leave: its `diagnosis` by `thresholds`, a `disturbance` of the RIS path, and `phase_drift`."""
