"""Train a network of your own on data made on the fly, save and load it, and compare it on whole frames."""

import argparse

import lightning
import safetensors.torch
import torch

import torchleo


class Mine(lightning.LightningModule):
    """From the energy that a snapshot has in each direction and lag to the position."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(6 * 10 * 10, 256), torch.nn.ReLU(), torch.nn.Linear(256, 3))

    def position(self, snapshot: torchleo.Snapshot) -> torch.Tensor:
        # The direct path is the same in every symbol, so what varies is the RIS path.
        dynamic = snapshot.data - snapshot.data.mean(1, keepdim=True)
        delays_m = torch.fft.ifft(dynamic)[..., :6]
        on_elements = (delays_m.mT @ snapshot.setup.ris_profile.conj()).unflatten(-1, snapshot.setup.ris_shape)
        heatmaps = torch.fft.fft2(on_elements).abs().flatten(1)
        middle = snapshot.setup.prior.region.mean(1)
        return middle + 5 * self.layers(heatmaps / heatmaps.amax(1, keepdim=True))

    def forward(self, frames: torchleo.Frames) -> torch.Tensor:
        return self.position(torchleo.acquire(frames))

    def training_step(self, batch: tuple[torchleo.Snapshot, torchleo.Truth], index: int) -> torch.Tensor:
        snapshot, truth = batch
        return (self.position(snapshot) - truth.position).square().mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 3e-3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600)
    steps = parser.parse_args().steps
    scenario = torchleo.Scenario.load("street", {"satellite.elevation_deg": 45, "satellite.azimuth_deg": 90})
    network = Mine()
    trainer = lightning.Trainer(max_steps=steps, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(network, datamodule=torchleo.SimulatedDataModule(scenario, snr_db=(50, 70)))
    # Unlike torch.save, this format runs no code when it is loaded.
    safetensors.torch.save_model(network, "mine.safetensors")

    network = Mine()
    safetensors.torch.load_model(network, "mine.safetensors")
    results = torchleo.evaluate(scenario, [network, "bayes", "prior"], snr_db=60, trials=min(steps, 100), device="cpu")
    print(results)
