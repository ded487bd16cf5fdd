"""Figures of a comparison. Start at `drawing.py`, which is `Results.plot`."""
