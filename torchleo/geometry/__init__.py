"""Positions and directions, all in float64. The global frame is x east, y north, z up.

Start with `surface` (the RIS as an array) and `ranging` (from an extra path to a distance). `orbit` is the circular
orbit, `earth` the Earth-fixed axes, and `directions` unit vectors and rotations.
"""
