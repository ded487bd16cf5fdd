"""`bayes`: the posterior mean and covariance of the position.

Start with `posterior` in `estimator`. It multiplies the `likelihood` by the prior, and integrates by `sampling`.
"""
