"""Making the most of the surface.

`design.py` optimises the profiles; `predicted_error.py` is its objective, and `beams.py` its picture. `calibration/`
learns a surface's pose and flaws.
"""
