"""`evaluate`: a Monte Carlo comparison of estimators with the bounds."""

import hashlib
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchleo.core.devices import resolve_device
from torchleo.core.errors import InputError, InputWarning
from torchleo.core.limits import check_bytes
from torchleo.core.processes import Team, join_team
from torchleo.core.progress import Progress, reporting
from torchleo.evaluation.estimator_list import check_priors, estimators_by_name, name_of
from torchleo.evaluation.folder import Folder, describe_job, pack, unpack
from torchleo.evaluation.job import Job, Record
from torchleo.evaluation.results import Results
from torchleo.evaluation.sequence_results import results_kind
from torchleo.evaluation.sequences import SequenceJob, Tracking, tracker_named
from torchleo.evaluation.stored import versions, write_results
from torchleo.evaluation.sweep import KeySweep, sweep_key, with_levels
from torchleo.evaluation.swept_results import SweptResults
from torchleo.learning.networks.weights import TrainedNetwork
from torchleo.locating import Estimator, EstimatorLike, is_weights_file, resolve
from torchleo.scenario.scenario import Scenario
from torchleo.simulator.scene import profile_fingerprint
from torchleo.simulator.simulation import frame_stream

# Memory for one estimator's errors on one frame: about 14 float64 numbers, and a judged allowance for copies.
_RECORD_BYTES = 512


def evaluate(
    scenario: Scenario | str | os.PathLike[str] = "street",
    estimators: EstimatorLike | Sequence[EstimatorLike] | Mapping[str, EstimatorLike] | None = None,
    *,
    snr_db: float | Sequence[float] | None = None,
    tx_power_dbm: float | Sequence[float] | None = None,
    trials: int | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    under: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: Progress | bool | None = None,
    shortcut: bool = False,
    sweep: Mapping[str, Any] | None = None,
    bounds_only: bool = False,
    titles: bool = True,
) -> Results:
    """Run the estimators on the same whole frames at each level, beside the bounds.

    Under torchrun or srun the processes share the work, and each returns all the results.

    Args:
        scenario: a preset's name, a TOML file or a Scenario.
        estimators: what `locate` takes, or a mapping from your own names to that. By default paper, ml, bayes,
            learned and prior, less those that need a prior or a grid that the scenario does not give.
            On a sequence a trial is a user, and the default is ml with "filter" and "smoother" of `track`.
            There are also "learned-filter" and "learned-smoother". To compare networks, list their weights files.
        snr_db: the levels, in place of the scenario's. An SNR is the whole frame's signal energy over one
            sample's noise variance. At a fixed SNR, more symbols or a stronger link add no energy.
        tx_power_dbm: or the levels as transmit powers, from which the link budget gives the SNR.
        trials: the frames at each level, in place of the scenario's number.
        seed: chooses the frames. Frame i of a seed is always the same.
        device: where to compute. By default CUDA if there is one.
        checkpoint: your own weights for "learned".
        out: the folder for tables and figures. A run that was interrupted there goes on where it stopped.
        under: in place of `out`, a folder in which to make one named after the scenario.
        overwrite: whether to replace what another run left in `out`.
        progress: True for a bar, or a function that is told the frames that this process has done, and their total.
        shortcut: whether to make snapshots straight from the paths, which is several times faster than whole frames.
            It assumes that acquisition never fails, and draws other noise of the same distribution. It serves neither
            paper, which the default then leaves out, nor your own estimators, nor effects on single samples.
        sweep: one scenario key and its values, such as `{"ris.shape": [8, 16, 32]}`, or a mapping from your own names
            to the values. Unless you or the scenario choose levels, each value runs at `link.tx_power_dbm`.
        bounds_only: whether to compute the bounds alone. That needs no frames, and takes seconds.
        titles: whether the figures in the folder have titles.
    """
    reporter = reporting(progress, "frames")
    scenario = with_levels(scenario, snr_db, tx_power_dbm, trials)
    swept = None if sweep is None else sweep_key(scenario, sweep, snr_db is not None or tx_power_dbm is not None)
    scenarios = [scenario] if swept is None else swept.scenarios
    if bounds_only and (estimators is not None or checkpoint is not None or shortcut):
        raise InputError("the bounds alone need no estimators, checkpoint or shortcut; leave those out")
    seed = int(seed) if isinstance(seed, int | np.integer) else seed
    chosen = frame_stream(scenario.sweep.trials, seed, 0, resolve_device(device)).device
    given = {} if bounds_only else estimators_by_name(estimators, scenarios, checkpoint, shortcut)
    named = {name: tracker_named(one, checkpoint) or resolve(one, checkpoint) for name, one in given.items()}
    if swept is not None:
        check_priors(swept, given, by_default=estimators is None and not bounds_only)
    memory: dict[torch.device, torch.Tensor] = {}
    jobs = [
        (Job if one.sequence is None else SequenceJob)(one, named, seed, bool(shortcut), memory) for one in scenarios
    ]
    for job in jobs if shortcut else []:
        _check_shortcut(job)
    frames = scenario.sweep.trials * sum(job.scenario.frames_per_user * len(job.levels) for job in jobs)
    check_bytes(
        frames * max(1, len(named)) * _RECORD_BYTES, "the errors of so many trials", "split them over several seeds"
    )
    inputs = _fingerprints(jobs, swept, given)
    identity = describe_job(jobs[0], _details(jobs, swept) | inputs)

    with join_team() as team, reporter as report:
        team.require_same(identity)
        folder = _open_folder(team, out, under, scenario.name, identity, overwrite)
        records = _run_blocks(jobs, team, folder, team.device(chosen), report)
        provenance = inputs | {"device": chosen.type, "processes": team.size, "versions": versions()}
        shared = (folder.path if folder else None, bool(shortcut), provenance)
        parts = [
            results_kind(one)(one, tuple(named), seed, record, *shared)
            for one, record in zip(scenarios, records, strict=True)
        ]
        results = parts[0] if swept is None else SweptResults.of(swept.key, swept.values, parts)
        if folder is not None:
            if team.rank == 0:
                write_results(results, folder.path, bool(titles))
            team.gather(b"written")
            folder.end()
    _warn_if_all_alike(results)
    return results


def _check_shortcut(job: Job) -> None:
    for name, estimator in job.estimators.items():
        if estimator.reads == "frames":
            raise InputError(
                f"the estimator {name} needs whole frames, and the shortcut makes none; do without one of them"
            )
    effects = job.scenario.effects
    if effects.on_waveform:
        key = "phase_noise_linewidth_hz" if effects.phase_noise_linewidth_hz else "amplifier_backoff_db"
        raise InputError(f"effects.{key} acts on single samples, and the shortcut makes none; do without one of them")


def _warn_if_all_alike(results: Results) -> None:
    """A flat curve would read as a finding, where the key may simply not be in use."""
    if len(results.parts) == 1:
        return
    columns = ("rmse", "crlb", "mcrb", "hybrid", "flagged", "coverage_all", "filter_bound")
    first, *others = (np.array([[row.get(name, 0) for name in columns] for row in part.rows]) for part in results.parts)
    if all(one.shape == first.shape and np.allclose(one, first, 1e-4, 0, equal_nan=True) for one in others):
        warnings.warn(
            f"{results.key} made no difference to these results; another setting may take its place, "
            "a fixed SNR may undo it, or it may act only on the estimators",
            InputWarning,
            stacklevel=3,
        )


def _assembled(job: Job, packed: Sequence[bytes]) -> Record:
    """The blocks' arrays, each in its place along the levels and the frames."""
    sizes, whole = (len(job.levels), job.scenario.sweep.trials * job.scenario.frames_per_user), {}
    for block, record in zip(job.blocks, packed, strict=True):
        for name, values in unpack(record).items():
            if name not in whole:
                whole[name] = np.empty((*sizes, *values.shape[2:]), values.dtype)
            whole[name][list(block.levels), block.start : block.start + block.frames] = values
    return whole


def _fingerprints(jobs: Sequence[Job], swept: KeySweep | None, given: Mapping[str, EstimatorLike]) -> dict[str, Any]:
    """Of what the settings only name: estimators, weights, profiles and files. A sweep lists the last two."""
    found: dict[str, Any] = {
        "weights": {name: digest for name, one in jobs[0].estimators.items() if (digest := _weights_hash(one))}
    }
    behind = {name: name_of(one) for name, one in given.items() if not is_weights_file(one)}
    if renamed := {name: own for name, own in behind.items() if own != name}:
        found["renamed"] = renamed
    for name, fingerprint in (("profiles", profile_fingerprint), ("files", Scenario.file_digests)):
        if any(each := [fingerprint(job.scenario) for job in jobs]):
            found[name] = each[0] if swept is None else each
    return found


def _details(jobs: Sequence[Job], swept: KeySweep | None) -> dict[str, Any]:
    details: dict[str, Any] = {"estimators": list(jobs[0].estimators), "shortcut": jobs[0].shortcut}
    if swept is not None:
        parts = repr([(job.scenario.to_toml(), job.blocks[0]) for job in jobs])
        details["sweep"] = [swept.key, swept.values, hashlib.sha256(parts.encode()).hexdigest()]
    return details


def _weights_hash(estimator: Estimator) -> str | None:
    trained = estimator.function
    if isinstance(trained, Tracking) and trained.checkpoint is not None:
        trained = TrainedNetwork.load(trained.checkpoint)
    if not isinstance(trained, TrainedNetwork):
        return None
    weights = b"".join(tensor.cpu().numpy().tobytes() for _, tensor in sorted(trained.network.state_dict().items()))
    return hashlib.sha256(weights).hexdigest()[:16]


def _open_folder(
    team: Team,
    out: str | os.PathLike[str] | None,
    under: str | os.PathLike[str] | None,
    name: str,
    identity: str,
    overwrite: bool,
) -> Folder | None:
    if out is not None:
        folder = Folder(Path(out), identity)
    elif under is not None:
        proposed = os.fsencode(Folder.unused(Path(under), name, identity).path)
        folder = Folder(Path(os.fsdecode(team.gather(proposed)[0])), identity)
    else:
        return None
    folder.check(overwrite)
    # The processes may or may not share a disk, so all look before any writes, and all write before any works.
    resume = folder.interrupted
    team.gather(b"looked")
    folder.begin(resume)
    team.gather(b"begun")
    return folder


def _run_blocks(
    jobs: Sequence[Job], team: Team, folder: Folder | None, device: torch.device, progress: Progress
) -> list[Record]:
    """Each job's record, from the blocks that any process had finished before and the rest shared out."""

    def pooled(own: dict[int, bytes]) -> dict[int, bytes]:
        message = pack({str(number): np.frombuffer(packed, np.uint8) for number, packed in own.items()})
        return {int(name): part.tobytes() for one in team.gather(message) for name, part in unpack(one).items()}

    # Every job's first block comes first, so that a value which an estimator refuses is met at once.
    blocks = [(job, job.blocks[0]) for job in jobs] + [(job, block) for job in jobs for block in job.blocks[1:]]
    finished = pooled(folder.finished_blocks() if folder else {})
    mine = [number for number in range(len(blocks)) if number not in finished][team.rank :: team.size]
    done = sum(blocks[number][1].work for number in finished) // team.size
    total, own = done + sum(blocks[number][1].work for number in mine), {}
    for number in mine:
        progress(done, total)
        job, block = blocks[number]
        own[number] = pack(job.run(block, device))
        if folder is not None:
            folder.keep_block(number, own[number])
        done += block.work
    progress(done, total)
    finished |= pooled(own)
    return [_assembled(job, [finished[n] for n, (owner, _) in enumerate(blocks) if owner is job]) for job in jobs]
