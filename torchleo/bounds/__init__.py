"""Lower bounds on the error, for each frame."""
