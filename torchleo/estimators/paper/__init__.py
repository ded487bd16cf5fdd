"""The `paper` estimator: Algorithm 1 of Saleh et al. with Table I's settings. It keeps its weaknesses, at less cost.

Start at `estimator.py`. It calls `direct_path.py` and then `ris_path.py`, which each demodulate the frames
(`straightening.py`), find the peak of a large FFT (`fft_peaks.py`), and refine it on a grid (`grid_search.py`).
"""
