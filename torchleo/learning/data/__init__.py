"""Training data, simulated as it is asked for.

Start at `dataset.py`: `SimulatedDataset` is a reproducible stream of observations and their truth, shared out among
ranks and workers. `datamodule.py` wraps it for Lightning. `sources.py` has what a recipe can draw from besides fixed
scenarios.
"""
