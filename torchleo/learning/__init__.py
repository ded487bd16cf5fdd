"""Learned estimators: their training data, the networks, and the training that joins the two.

`data` simulates batches on demand, `networks` holds the estimators and their weight files, and `training` runs a
recipe. To see how the `learned` estimator works, start at `networks/v1/refinement.py`; to train a network of your own,
at `data/dataset.py`. Only `training` and the data module import Lightning.
"""
