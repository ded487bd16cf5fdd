"""`learned`: two small networks say how far echoes and flaws have moved the fit of `ml`, and `bayes` does the rest.

Start at `network.py`. `direct_delay.py` finds the direct path among its echoes, and `ris_path.py` corrects the RIS
path's delay and direction. They read only `channel_inputs.py` and `surface_inputs.py`, which are in resolution cells
and noise standard deviations. Users' weights depend on those two files, so a test holds them to stored values.
`examples.py` adds the labels for training, and `error_model.py` is the distribution that the loss assumes.
"""
