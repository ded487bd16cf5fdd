"""Plumbing that knows nothing of satellites: errors, limits, batches, devices, random streams, text."""
