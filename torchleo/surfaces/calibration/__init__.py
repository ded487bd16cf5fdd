"""Learning a surface's pose and its elements' gains from frames at known positions. Start with calibrating.py.

- calibrating.py: `calibrate`, which checks the frames and reads them twice.
- observations.py: from a frame to its RIS path, as a linear function of the elements' gains.
- pose.py: what a pose of the surface predicts for a user at a known position.
- residuals.py: how each frame departs from that prediction, and how far it is trusted.
- fitting.py: Gauss-Newton on the pose and the gains.
- result.py and files.py: the `Calibration`, applying it, and its file.
"""
