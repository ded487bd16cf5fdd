"""Positioning with one LEO satellite and one RIS: a batched simulator, estimators and bounds in PyTorch.

The names in `__all__` are the public interface, and are kept from release to release. Each loads on first use, so
importing torchleo loads neither torch, Lightning nor matplotlib. docs/api.md describes them.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_HOMES = {
    "Scenario": "scenario.scenario",
    "simulate": "simulator.simulation",
    "synthesize": "simulator.simulation",
    "Frames": "signal.frames",
    "Truth": "signal.frames",
    "acquire": "receiver.acquisition",
    "Snapshot": "signal.snapshot",
    "locate": "locating",
    "fuse": "fusion.fusing",
    "FrameReport": "fusion.fusing",
    "Fix": "estimators.fix",
    "Status": "estimators.fix",
    "crlb": "bounds.crlb",
    "joint_crlb": "bounds.joint",
    "mcrb": "bounds.mcrb",
    "hybrid_bound": "bounds.hybrid",
    "Bound": "bounds.bound",
    "fisher_information": "bounds.fisher",
    "Fisher": "bounds.fisher",
    "link_gains": "bounds.gains",
    "design": "surfaces.design",
    "calibrate": "surfaces.calibration.calibrating",
    "Calibration": "surfaces.calibration.result",
    "track": "fusion.tracking.tracker",
    "Tracker": "fusion.tracking.tracker",
    "Motion": "fusion.tracking.dynamics",
    "posterior_bound": "fusion.tracking.bound",
    "evaluate": "evaluation.comparison",
    "Results": "evaluation.results",
    "plot_scene": "pictures.scene",
    "plot_frame": "pictures.frame",
    "load_frames": "io.reading",
    "load_truth": "io.reading",
    "FrameFile": "io.reading",
    "save_frames": "io.writing",
    "SimulatedDataset": "learning.data.dataset",
    "SimulatedDataModule": "learning.data.datamodule",
    "train": "learning.training.run",
    "InputError": "core.errors",
    "InputWarning": "core.errors",
}

if TYPE_CHECKING:
    from torchleo.bounds.bound import Bound
    from torchleo.bounds.crlb import crlb
    from torchleo.bounds.fisher import Fisher, fisher_information
    from torchleo.bounds.gains import link_gains
    from torchleo.bounds.hybrid import hybrid_bound
    from torchleo.bounds.joint import joint_crlb
    from torchleo.bounds.mcrb import mcrb
    from torchleo.core.errors import InputError, InputWarning
    from torchleo.estimators.fix import Fix, Status
    from torchleo.evaluation.comparison import evaluate
    from torchleo.evaluation.results import Results
    from torchleo.fusion.fusing import FrameReport, fuse
    from torchleo.fusion.tracking.bound import posterior_bound
    from torchleo.fusion.tracking.dynamics import Motion
    from torchleo.fusion.tracking.tracker import Tracker, track
    from torchleo.io.reading import FrameFile, load_frames, load_truth
    from torchleo.io.writing import save_frames
    from torchleo.learning.data.datamodule import SimulatedDataModule
    from torchleo.learning.data.dataset import SimulatedDataset
    from torchleo.learning.training.run import train
    from torchleo.locating import locate
    from torchleo.pictures.frame import plot_frame
    from torchleo.pictures.scene import plot_scene
    from torchleo.receiver.acquisition import acquire
    from torchleo.scenario.scenario import Scenario
    from torchleo.signal.frames import Frames, Truth
    from torchleo.signal.snapshot import Snapshot
    from torchleo.simulator.simulation import simulate, synthesize
    from torchleo.surfaces.calibration.calibrating import calibrate
    from torchleo.surfaces.calibration.result import Calibration
    from torchleo.surfaces.design import design

__all__ = [
    "Bound",
    "Calibration",
    "Fisher",
    "Fix",
    "FrameFile",
    "FrameReport",
    "Frames",
    "InputError",
    "InputWarning",
    "Motion",
    "Results",
    "Scenario",
    "SimulatedDataModule",
    "SimulatedDataset",
    "Snapshot",
    "Status",
    "Tracker",
    "Truth",
    "acquire",
    "calibrate",
    "crlb",
    "design",
    "evaluate",
    "fisher_information",
    "fuse",
    "hybrid_bound",
    "joint_crlb",
    "link_gains",
    "load_frames",
    "load_truth",
    "locate",
    "mcrb",
    "plot_frame",
    "plot_scene",
    "posterior_bound",
    "save_frames",
    "simulate",
    "synthesize",
    "track",
    "train",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchleo' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchleo.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
