"""The classical estimators: `ml/`, `bayes/`, `paper` (Algorithm 1) and `prior`.

Start with `fix`, which is what they all return, and then ml/estimator.py. `correlation` and `reporting` are shared
steps, and `cross_check` gives a covariance and a status to an estimator that has none.
"""
