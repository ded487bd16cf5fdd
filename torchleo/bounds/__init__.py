"""Lower bounds on each frame's error.

Start with `crlb`. It inverts what `information` works out, and `fisher` gives that matrix itself. `mcrb` is the bound
of a receiver whose model is wrong, and `bound` is what both bounds return. `gains` ties the gains to the geometry.
"""
