"""What several test files share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import torchleo
from torchleo.cli.main import run
from torchleo.io.schema.arrays import PER_FRAME, arrays_from

ROOT = Path(__file__).parents[1]
MAIN = ROOT / "torchleo" / "__main__.py"
DATA = Path(__file__).parent / "data"
C = 299_792_458.0
# Table I's bandwidth in a sixteenth of its samples.
SMALL = {"radio.subcarriers": 500, "radio.subcarrier_spacing_hz": 60e3, "radio.symbols": 64}
SMALL_FLAGS = [part for key, value in SMALL.items() for part in ("--set", f"{key}={value}")]


def small(name="street", overrides=None):
    return torchleo.Scenario.load(name, SMALL | (overrides or {}))


def rms(values):
    return float(values.square().mean().sqrt())


def distance(fix, truth):
    return (fix.position - truth.position).norm(dim=-1)


def sigmas(fix, truth):
    """Each position error in standard deviations, by the fix's own covariance."""
    error = (fix.position - truth.position)[..., None]
    return (torch.linalg.solve_ex(fix.covariance, error)[0] * error).sum((1, 2)).sqrt()


def decibels(error, signal):
    return 20 * np.log10(np.linalg.norm(np.asarray(error)) / np.linalg.norm(np.asarray(signal)))


def snapshots(scenario, count, snr_db, seed=0):
    """Test frames by the shortcut, which test_shortcut.py shows to stand for the long way."""
    return torchleo.SimulatedDataset(scenario, snr_db, count, seed=seed, split="test").batch(0)


def oracle_frame(frames, truth, index=0):
    """One frame as the NumPy baseline takes it."""
    frames, truth = frames[index], truth[index]
    arrays = arrays_from(frames.setup, frames.pilots, truth)
    for name in PER_FRAME:
        if name in arrays:
            arrays[name] = arrays[name].reshape(-1 if name == "true_gains" else PER_FRAME[name])
    if "tx_position" in arrays:
        arrays |= {"sat_position": arrays["tx_position"], "sat_velocity": np.zeros(3)}
    return {**arrays, "samples": frames.samples[0].numpy()}


def command(capsys, *arguments):
    """Exit code, standard output and standard error of a command run in this process."""
    code = run([str(argument) for argument in arguments])
    return code, *capsys.readouterr()


def refusal(capsys, *arguments):
    """The one line with which a command refuses its input."""
    code, out, err = command(capsys, *arguments)
    assert (code, out, err.count("\n")) == (2, "", 1), err
    return err


def python(*arguments, processes=1, cwd=None, preload=None):
    """Run Python to its end: once, or under torchrun on loopback.

    With a module to `preload`, torchrun imports it once and forks the script's processes, which saves seconds.
    """
    launcher = ["-m", "torch.distributed.run"]
    if preload:
        launcher = ["-c", f"import {preload}, torch.distributed.run as run; run.main()"]
        launcher += ["--run-path", "--start-method=fork"]
    launcher += [f"--nproc-per-node={processes}", "--rdzv-backend=c10d"]
    launcher += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    done = subprocess.run(
        [sys.executable, *(launcher if processes > 1 else []), *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        cwd=cwd,
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        timeout=240,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def variances_by_finite_differences(signal, values, steps, gains):
    """The bound of real parameters, with the complex gains unknown, from the Jacobian of the whole frame."""
    columns = [(signal(values + step, gains) - signal(values - step, gains)) / 2 for step in np.diag(steps)]
    columns += [signal(values, part * unit) for unit in np.eye(len(gains)) for part in (1, 1j)]
    jacobian = np.stack([np.asarray(column).ravel() for column in columns], -1)
    return np.diag(np.linalg.inv(2 * (jacobian.conj().T @ jacobian).real))[: len(steps)] * np.square(steps)


def bound_by_finite_differences(frames, truth):
    """The bounds on position, clock bias and CFO of one frame, from the Jacobian of `synthesize`."""
    moving = truth.velocity is not None

    def signal(values, gains):
        values = torch.tensor(values)[None]
        state = {"position": values[:, :3], "clock_bias": values[:, 3], "cfo": values[:, 4]}
        changed = truth.replace(**state, velocity=values[:, 5:] if moving else None, gains=gains[None] + 0j)
        setup = frames.setup.replace(ris_profile=frames.setup.ris_profile.to(torch.complex128))
        return torchleo.synthesize(setup, changed, frames.pilots.to(torch.complex128)).samples.numpy()

    values = torch.cat([truth.position[0], truth.clock_bias, truth.cfo])
    values = torch.cat([values, truth.velocity[0]]) if moving else values
    steps = [5e-3] * 3 + [1e-11, 1e-10] + [0.1] * 3 * moving
    variances = variances_by_finite_differences(signal, values.numpy(), steps, truth.gains[0].numpy())
    return np.sqrt([variances[:3].sum(), *variances[3:5]])


def covered(fix, truth):
    """The share of the ok fixes whose 95% region holds the truth."""
    return float((sigmas(fix, truth)[fix.ok] < 2.7955).double().mean())


def over_bound(fix, observed, truth):
    """The RMS of each frame's position error over its own bound."""
    return rms(distance(fix, truth) / torchleo.crlb(observed, truth).position)


def bayes_without_echoes(observed):
    """`bayes` under a prior that rules echoes out, which is what the networks of format 1 start from."""
    setup = observed.setup
    return torchleo.locate(observed.replace(setup=setup.replace(prior=setup.prior.replace(echoes=False))), "bayes")
