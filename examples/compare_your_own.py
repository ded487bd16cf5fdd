"""Put an estimator of your own beside the built-in ones, on the same frames."""

import argparse

import torch

import torchleo


def snapped(frames: torchleo.Frames) -> torch.Tensor:
    """Maximum likelihood, moved into the box that the receiver is told of."""
    low, high = frames.setup.prior.region.unbind(1)
    return torchleo.locate(frames, "ml").position.clamp(low, high)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    results = torchleo.evaluate("street", ["ml", snapped, "bayes"], snr_db=[45, 55], trials=parser.parse_args().trials)
    for name in results.estimators:
        print(f"{name:8} position RMSE {results.column('rmse', name).round(2)} m at {results.snr_db} dB")
