"""One surface against two, at the same transmit powers."""

import torchleo

scenario = torchleo.Scenario.load("two-ris")
sweep = {"ris2": {"absent": None, "present": scenario.ris2}}
results = torchleo.evaluate(scenario, "ml", sweep=sweep, tx_power_dbm=[39, 44, 49, 54], under="results")
print(results, results.folder, sep="\n")
