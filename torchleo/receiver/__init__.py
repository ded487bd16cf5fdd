"""From frames to snapshots: synchronisation to the direct path, demodulation, and sub-band sums.

Start with `acquisition`, which calls `coarse_search`, `demodulation` and `fine_synchronisation` in that order.
"""
