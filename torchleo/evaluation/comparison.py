"""`evaluate`: a Monte Carlo comparison of estimators with the bounds."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from torchleo.core.devices import resolve_device
from torchleo.core.errors import InputError
from torchleo.core.limits import check_bytes
from torchleo.core.processes import Team, join_team
from torchleo.core.progress import Progress, reporting
from torchleo.estimators.paper.estimator import covers
from torchleo.evaluation.folder import Folder, describe_job, pack, unpack
from torchleo.evaluation.job import Job, Record
from torchleo.evaluation.results import Results
from torchleo.evaluation.sequences import TRACKERS, SequenceJob, SequenceResults, Tracking, tracker_named
from torchleo.learning.networks.weights import TrainedNetwork
from torchleo.locating import Estimator, EstimatorLike, resolve
from torchleo.scenario.scenario import Scenario
from torchleo.simulator.pilots import grid_of
from torchleo.simulator.scene import numerology_of, profile_fingerprint
from torchleo.simulator.simulation import frame_stream

# Memory for one estimator's errors on one frame: about 14 float64 numbers, and a judged allowance for copies.
_RECORD_BYTES = 512
_WITH_CHECKPOINT = ("learned", *(f"learned-{name}" for name in TRACKERS))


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
) -> Results:
    """Run the estimators on the same whole frames at each level, beside the bounds.

    Under torchrun or srun the processes share the work, and each returns all the results.

    Args:
        scenario: a preset's name, a TOML file or a Scenario.
        estimators: what `locate` takes, or a mapping from your own names to that. By default paper, ml, bayes,
            learned and prior, less those that need a prior or a grid that the scenario does not give.
            On a sequence a trial is a user, and the default is ml with "filter" and "smoother" of `track`.
            There are also "learned-filter" and "learned-smoother". To compare networks, list their weights files.
        snr_db, tx_power_dbm, trials: replace the scenario's sweep.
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
    """
    reporter = reporting(progress, "frames")
    if snr_db is not None and tx_power_dbm is not None:
        raise InputError("give snr_db or tx_power_dbm, not both")
    changes = {"snr_db": snr_db, "tx_power_dbm": tx_power_dbm, "trials": trials}
    overrides = {f"sweep.{key}": np.asarray(value).tolist() for key, value in changes.items() if value is not None}
    scenario = Scenario.load(scenario, overrides | ({} if snr_db is None else {"sweep.tx_power_dbm": None}))
    job_kind, results_kind = (Job, Results) if scenario.sequence is None else (SequenceJob, SequenceResults)
    job = job_kind(scenario, _estimators_by_name(estimators, scenario, checkpoint, shortcut), seed, bool(shortcut))
    if shortcut:
        _check_shortcut(job)
    chosen = frame_stream(scenario.sweep.trials, seed, 0, resolve_device(device)).device
    records = scenario.sweep.trials * scenario.frames_per_user * len(job.levels) * len(job.estimators)
    check_bytes(records * _RECORD_BYTES, "the errors of so many trials", "split them over several seeds")
    details: dict[str, object] = {
        "estimators": list(job.estimators),
        "shortcut": job.shortcut,
        "weights": {name: found for name, one in job.estimators.items() if (found := _weights_hash(one))},
    }
    if (profiles := profile_fingerprint(scenario)) is not None:
        details["profiles"] = profiles
    if digests := scenario.file_digests():
        details["files"] = digests
    identity = describe_job(job, details)

    with join_team() as team, reporter as report:
        team.require_same(identity)
        folder = _open_folder(team, out, under, scenario.name, identity, overwrite)
        packed = _run_blocks(job, team, folder, team.device(chosen), report)
        frames, path = _assembled(job, packed), folder.path if folder else None
        results = results_kind(scenario, tuple(job.estimators), seed, frames, path, job.shortcut)
        if folder is not None:
            if team.rank == 0:
                folder.write(results, {**details, "device": chosen.type, "processes": team.size})
            team.gather(b"written")
            folder.end()
    return results


def _estimators_by_name(
    estimators: EstimatorLike | Sequence[EstimatorLike] | Mapping[str, EstimatorLike] | None,
    scenario: Scenario,
    checkpoint: str | os.PathLike[str] | None,
    shortcut: bool,
) -> dict[str, Estimator]:
    if estimators is None and scenario.sequence is not None:
        estimators = ["ml", *TRACKERS]
    if estimators is None:
        informed = scenario.user.region is not None or any(ris.profile == "beam" for ris in scenario.surfaces)
        estimators = ["paper", "ml", "bayes", "learned", "prior"] if informed else ["paper", "ml"]
        if shortcut or not covers(numerology_of(scenario), grid_of(scenario)):
            estimators = estimators[1:]
    if not isinstance(estimators, Mapping):
        listed = [estimators] if isinstance(estimators, str | os.PathLike) or callable(estimators) else list(estimators)
        names = [_name_of(one) for one in listed]
        if len(set(names)) < len(names):
            raise InputError(f"two estimators have the same name among {', '.join(names)}")
        estimators = dict(zip(names, listed, strict=True))
    if not estimators:
        raise InputError("name at least one estimator")
    if checkpoint is not None and not any(str(one).strip().lower() in _WITH_CHECKPOINT for one in estimators.values()):
        raise InputError("a checkpoint holds weights for the learned estimator, which is not among those chosen")
    return {name: tracker_named(one, checkpoint) or resolve(one, checkpoint) for name, one in estimators.items()}


def _name_of(estimator: EstimatorLike) -> str:
    if isinstance(estimator, str | os.PathLike):
        name = os.fspath(estimator).strip()
        # `train` gives all weights one name, so their folder tells them apart.
        return name.removesuffix(".safetensors").removesuffix(f"{os.sep}weights")
    return getattr(estimator, "__name__", type(estimator).__name__)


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


def _assembled(job: Job, packed: Mapping[int, bytes]) -> Record:
    """The blocks' arrays, each in its place along the levels and the frames."""
    sizes, whole = (len(job.levels), job.scenario.sweep.trials * job.scenario.frames_per_user), {}
    for number, block in enumerate(job.blocks):
        for name, values in unpack(packed[number]).items():
            if name not in whole:
                whole[name] = np.empty((*sizes, *values.shape[2:]), values.dtype)
            whole[name][list(block.levels), block.start : block.start + block.frames] = values
    return whole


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
    job: Job, team: Team, folder: Folder | None, device: torch.device, progress: Progress
) -> dict[int, bytes]:
    """Every block's packed record: those that any process had finished before, and the rest shared out."""

    def pooled(own: dict[int, bytes]) -> dict[int, bytes]:
        message = pack({str(number): np.frombuffer(packed, np.uint8) for number, packed in own.items()})
        return {int(name): part.tobytes() for one in team.gather(message) for name, part in unpack(one).items()}

    blocks = job.blocks
    earlier = pooled(folder.finished_blocks() if folder else {})
    mine = [number for number in range(len(blocks)) if number not in earlier][team.rank :: team.size]
    done = sum(blocks[number].work for number in earlier) // team.size
    total, own = done + sum(blocks[number].work for number in mine), {}
    for number in mine:
        progress(done, total)
        own[number] = pack(job.run(blocks[number], device))
        if folder is not None:
            folder.keep_block(number, own[number])
        done += blocks[number].work
    progress(done, total)
    return earlier | pooled(own)
