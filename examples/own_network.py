"""Train a small network from scratch, and compare it with the best classical estimator on the same frames."""

from pathlib import Path

import torchleo

weights = torchleo.train(Path(__file__).with_name("own_network.toml"), "runs/own_network")
estimators = {"bayes": "bayes", "my network": weights}
results = torchleo.evaluate("dense-urban", estimators, snr_db=[60, 70, 80], under="results")
print(
    results, results.folder, "Mine over bayes, with its 95% interval:", results.ratio("my network", "bayes"), sep="\n"
)
