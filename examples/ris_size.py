"""The error and the bound against the size of the RIS, at one transmit power."""

import torchleo

# The users are too near the largest surface for plane waves.
scenario = torchleo.Scenario.load("street", {"ris.near_field": True})
results = torchleo.evaluate(scenario, ["ml", "bayes"], sweep={"ris.shape": [4, 8, 16, 32]}, under="results")
print(results, results.folder, sep="\n")
