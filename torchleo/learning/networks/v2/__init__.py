"""The networks that weight files of format version 2 describe.

`refinement` is the `learned` estimator, and `regression` a baseline that uses no classical estimator.
"""
