"""`ml`: the joint maximum likelihood of the direct path and the RIS path.

Start with `solve` in `estimator`. Its steps are `blockage` and `phase_drift` (preprocessing), `search` over
`directions`, `fitting`, `sidelobes`, `diagnosis` with its `thresholds`, and `reporting` with its `angles`.
"""
