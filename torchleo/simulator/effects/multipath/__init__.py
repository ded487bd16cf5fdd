"""Echoes and blockage. docs/multipath.md gives the models.

The direct path's channel comes from one of `tdl`, `tr38811` and `from_file`, which all add it through `taps`. `ris_leg`
gives the RIS path echoes; it shares `clusters` with `tr38811`. `obstacles` has single objects.
"""
