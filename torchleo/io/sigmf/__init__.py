"""SigMF recordings: continuous IQ, with the other arrays in a file beside it.

Start with `frames`. It opens the `recording`, finds each frame by `timing`, and cuts it out of the `waveform`.
"""
