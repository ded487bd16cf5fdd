"""A DFT codebook against profiles that are designed for the street, at the same transmit powers."""

import torchleo

# The default of 600 steps takes longer, and gains a little more.
designed = torchleo.design("street", steps=150)
scenario = torchleo.Scenario.load("street", {"ris.profile": "dft"})
sweep = {"ris.own_profile": {"DFT codebook": None, "designed": designed}}
results = torchleo.evaluate(scenario, "ml", sweep=sweep, tx_power_dbm=[34, 39, 44, 49, 54], under="results")
print(results, results.folder, sep="\n")
