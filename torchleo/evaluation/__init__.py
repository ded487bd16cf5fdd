"""Monte Carlo comparisons of estimators: all on the same frames, with no frame dropped, beside the bounds.

Start at `comparison.py`, which holds `evaluate`. `sweep.py` gives the scenarios to run, `job.py` simulates and locates
one block of frames, and `folder.py` keeps the blocks. `results.py` computes the statistics, `summary.py` and `figures/`
show them, and `stored.py` writes and reads them. `ground_map.py` is `torchleo map`.
"""
