"""The `paper` estimator: Algorithm 1 of Saleh et al.

Start at `estimator.py`, which follows the algorithm line by line. `fft_peaks.py` finds the peaks of its two large FFTs.
"""
