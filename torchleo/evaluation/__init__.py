"""Monte Carlo comparisons of estimators: all on the same frames, with no frame dropped, beside the bounds.

Start at `comparison.py`, which holds `evaluate`. `job.py` simulates and locates one block of frames, `results.py`
computes the statistics, `figures.py` draws them with `log_axes.py`, and `folder.py` stores them. `ground_map.py` is
`torchleo map`.
"""
