"""`ml`: the joint maximum likelihood of the direct path and the RIS paths.

Start with `solve` in `estimator`. It finds `peaks/`, refines them by `fitting`, makes a `choice` between the fits, and
tests their `residual/`. `reporting`, with its `angles`, turns that into the `solution`. `ground_bounce` and `joint/`
act only where the setup has a ground, several surfaces or the near field.
"""
