"""Lower bounds on each frame's error.

Start with `crlb`. `mcrb` is the bound of a receiver whose model is wrong, and `bound` is what both return.
"""
