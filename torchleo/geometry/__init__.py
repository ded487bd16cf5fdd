"""Orbits, the surface and ranges, all in float64. The global frame is x east, y north, z up."""
