"""Many frames, one user.

Start with `fusing`, which takes the frames of a user who stands still through `observations`, `search`, `refinement`,
`voting`, `errors` and `reporting`. `information` and `clock` join the frames' costs, for the joint bound as well.
`tracking/` follows users who move.
"""
