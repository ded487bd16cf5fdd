"""Making the most of the surface.

Start at `design.py`, which optimises the profiles. `predicted_error.py` is its objective, and `beams.py` its picture.
"""
