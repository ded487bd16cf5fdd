"""The bound against the satellite's elevation. No estimator runs, so it takes seconds."""

import torchleo

sweep = {"satellite.elevation_deg": range(10, 81, 10)}
results = torchleo.evaluate("street", sweep=sweep, bounds_only=True, under="results")
print(results, results.folder, sep="\n")
