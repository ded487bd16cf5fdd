"""The end-to-end baseline, `regression`: heatmaps of the RIS path over delay and direction, from coarse to fine.

Start at `network.py`. `grid.py` places the voxels, `matched_filter.py` correlates the snapshot with each, and
`geometry.py` relates them to positions and to the prior. `heatmap.py` turns those into a probability for each voxel,
and `context.py` gathers what the last layers read beside it.
"""
