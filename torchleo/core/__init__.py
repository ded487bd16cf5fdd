"""Plumbing that knows nothing of satellites.

Start with `batch` (the base of all data types), `streams` (random numbers) and `devices` (work in chunks). The rest
are errors, size limits, constants, phases, peaks, processes, progress, atomic files, text and plots.
"""
