"""Real-world effects. Each changes the true geometry, the paths or the samples, and has random numbers of its own.

Start with `chain`, which lists them in the order in which they act.
"""
