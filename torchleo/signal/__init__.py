"""The data that flows from the simulator or a file, through the receiver, to the estimators.

Start with `frames`, then `setup` (what a receiver knows) and `snapshot` (a frame reduced for estimation). `numerology`
and `grid` describe the OFDM frame, `nr` its 5G form, `bands` the sub-band sums, and `ramps` the phase ramps of a path.
"""
