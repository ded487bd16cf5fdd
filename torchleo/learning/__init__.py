"""Learned estimators, their weights, their training data and their training. Only training imports Lightning."""
