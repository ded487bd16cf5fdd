"""Lower bounds on each frame's error.

Start with `crlb`. It inverts what `information` works out, and `fisher` gives that matrix itself. `hybrid` is the
bound where the geometry is uncertain, and `mcrb` that of a receiver whose model is wrong. All return a `bound.Bound`.
`gains` ties the gains to the geometry.
"""
