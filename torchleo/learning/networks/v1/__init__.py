"""The networks that weight files of format version 1 describe. Users' weights depend on every input computed here.

Start at `refinement.py`, which corrects `bayes` in these steps:

1. `evidence.py` collects the result of `bayes`, and `static_channel.py` the static component of the snapshot.
2. `echoes.py` finds the posterior of the direct path's delay under a learned multipath model.
3. `moments.py` conditions the position on that delay.
4. A perceptron corrects the mean and the covariance.

`regression.py` is a baseline that goes from the snapshot to the position with no classical estimator.
"""
