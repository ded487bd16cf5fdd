"""Training a network from a recipe, as `torchleo train` does.

Start at `run.py`. `recipe.py` defines the settings, and `module.py` the loss and the optimiser. `trainer.py` sets up
Lightning, `checkpoints.py` and `stopping.py` make a run resumable, and `learning_curve.py` draws its logs.
"""
