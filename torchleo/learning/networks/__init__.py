"""The learned estimators, and the files that hold their weights.

Start at `weights.py`: `TrainedNetwork` loads a file and turns a snapshot into a fix. `training_range.py` decides
whether a frame is like those that the network was trained on, and `tensor_files.py` is the file format. The networks
themselves are in a folder for each format: `v2`, and `v1` for older files. `network.py` is what all have in common.
"""
