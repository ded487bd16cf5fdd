"""Following users through time: an iterated extended Kalman filter, its smoother, and their bound.

Start with `tracker.Tracker`, whose step reads from top to bottom. It is assembled from:

- `dynamics`: the filter's state, and how it moves from one frame to the next.
- `observation`: the state of the paths that it predicts for a frame.
- `search`: what a frame says of that state, sought near the prediction or everywhere.
- `kalman`: the Gaussian algebra, and `bank`: the tracks of all users, with the smoother's pass back through them.

`bound` runs the same recursion at the truth, and `drawing` makes the picture.
"""
