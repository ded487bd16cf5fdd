"""`bayes`: the posterior mean and covariance of the position.

Start with `posterior` in `estimator`. It multiplies the `likelihood` by the prior, and integrates by `sampling`. The
likelihood reads `ris_paths` and integrates over their `gains`. `echo_likelihood` also integrates over `echoes` in the
`static_channel`.
"""
