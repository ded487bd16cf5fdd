"""`design`: profiles that lower the position error over a scenario's prior."""

import math
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchleo.core.atomic import refuse_existing
from torchleo.core.devices import resolve_device
from torchleo.core.errors import InputError
from torchleo.core.phases import phasor, power
from torchleo.core.plotting import save_figure
from torchleo.core.progress import Progress, reporting
from torchleo.core.streams import Stream
from torchleo.estimators.ml.peaks.directions import DirectionGrid
from torchleo.estimators.prior import PositionPrior
from torchleo.io.arrays import check_destination, write_pattern
from torchleo.model.rays import cast_rays
from torchleo.receiver.acquisition import check_estimable
from torchleo.scenario.effects import Effects
from torchleo.scenario.scenario import Scenario
from torchleo.signal.bands import Bands
from torchleo.simulator.pilots import grid_of, pilots_of
from torchleo.simulator.profiles import SteeredProfile, within_bits
from torchleo.simulator.scene import draw_scene
from torchleo.simulator.simulation import draw_channel
from torchleo.surfaces.beams import beams_figure
from torchleo.surfaces.predicted_error import predicted_error

# These were chosen on validation frames of the street, with and without a rough fix.
_GEOMETRIES, _USERS = 4, 32
_FIRST_STEP_CYCLES = 0.03
# The levels start this far under the sweep, so that its lowest point is not at their edge.
_LEVELS, _MARGIN_DB = 14, 5.0
# A large surface gets fewer users in a step, so that no tensor has many more entries than this.
_MOST_ENTRIES, _FEWEST_USERS = 2**23, 2
_MOST_STEPS = 10**6


def design(
    scenario: Scenario | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    steps: int = 600,
    seed: int = 0,
    device: torch.device | str | None = None,
    overwrite: bool = False,
    progress: Progress | bool | None = None,
) -> SteeredProfile:
    """Optimise the phases of a surface's profiles, to lower the position error of "ml" at the same transmit power.

    The objective is the logarithm of the predicted mean square error, averaged over the span of the scenario's sweep.
    That error is the Cramér-Rao bound plus the outliers of the search, over the scenario's users and satellites. The
    phases have the scenario's `ris.phase_bits`. If it has a rough fix, which is a prior guess of the position, the
    beams follow that. Its real-world effects are left out.

    Args:
        scenario: a `Scenario`, the name of a preset, or a TOML file.
        out: a .npz or .mat file to write, for `ris.profile_file`. A picture of the beams goes to a .png beside it.
        steps: how many steps of Adam to take, each on users and satellites that are drawn anew.
        seed: chooses those draws and the first phases. They share nothing with the frames of `simulate`.
        device: where to compute. By default CUDA if there is one.
        overwrite: whether to replace those files.
        progress: True for a bar, or a function that is told the steps done and their total.

    Returns:
        A function from a setup to its profiles, to give as `ris.own_profile`. Its `pattern` is [symbols, elements].
    """
    reporter, scenario = reporting(progress, "steps"), _as_the_receiver_knows_it(Scenario.load(scenario))
    if len(scenario.surfaces) > 1:
        raise InputError('design takes one surface at a time; put it in [ris], and set the others to "none"')
    if not (isinstance(steps, int | np.integer) and 1 <= steps <= _MOST_STEPS):
        raise InputError(f"steps is {steps!r}; it must be a whole number from 1 to {_MOST_STEPS}")
    stream = Stream(seed, "design", 0, steps * _GEOMETRIES, resolve_device(device))
    path = None if out is None else Path(out)
    if path is not None:
        check_destination(path, overwrite)
        refuse_existing(path.with_suffix(".png"), overwrite)
    with reporter as report, torch.inference_mode(False), torch.enable_grad():
        designed = _optimised(scenario, stream, report)
    if path is not None:
        write_pattern(path, designed.pattern.numpy(), scenario.ris.shape, designed.towards_rough_fix, overwrite)
        save_figure(beams_figure(scenario, designed), path.with_suffix(".png"), overwrite)
    return designed


def _as_the_receiver_knows_it(scenario: Scenario) -> Scenario:
    """Without effects, a pinned position within the region, or earlier profiles, whose file may not exist yet."""
    if scenario.user.region is None and scenario.ris.profile != "beam":
        raise InputError("a design covers user.x, user.y and user.z: let them hold the pinned position")
    changes = {"effects": Effects().model_dump(), "ris.profile_file": None, "ris.own_profile": None}
    return Scenario.load(scenario, changes | ({} if scenario.user.region is None else {"user.position": None}))


def _optimised(scenario: Scenario, stream: Stream, report: Progress) -> SteeredProfile:
    follows, steps = scenario.ris.profile == "beam", stream.count // _GEOMETRIES
    cycles = stream[:1].uniform("phases", scenario.radio.symbols, math.prod(scenario.ris.shape))[0].requires_grad_()
    objective = _Objective(scenario, stream[:_GEOMETRIES])
    optimiser = torch.optim.Adam([cycles], _FIRST_STEP_CYCLES, betas=(0.9, 0.99), eps=1e-12)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(steps):
        report(step, steps)
        draws = stream[step * _GEOMETRIES : (step + 1) * _GEOMETRIES]
        bound, outliers = objective.errors(SteeredProfile(phasor(cycles, torch.complex64), follows), draws)
        if step == 0 and not bound.isfinite().any():
            raise InputError("no profile can fix a position with this surface and frame; `torchleo bound` says why")
        optimiser.zero_grad()
        objective.loss(bound, outliers).backward()
        # A user on the verge of an outlier at a high level has a gradient that would scramble all the phases.
        assert cycles.grad is not None
        cycles.grad /= torch.linalg.vector_norm(cycles.grad).clamp_min(1e-300)
        optimiser.step()
        schedule.step()
    report(steps, steps)
    if not cycles.isfinite().all():
        raise InputError("the design did not stay finite; bring the levels of the sweep nearer to those of a real link")
    return SteeredProfile(phasor(cycles.detach(), torch.complex64).cpu(), follows)


class _Objective:
    """The predicted error on new draws of the scenario, and all that stays the same from one draw to the next."""

    def __init__(self, scenario: Scenario, stream: Stream) -> None:
        setup, grid, sweep = draw_scene(scenario, stream).setup, grid_of(scenario), scenario.sweep
        check_estimable(setup, grid)
        self.scenario, self.reach = scenario, setup.search.max_extra_path
        self.bands = Bands.covering(setup, grid, pilots_of(scenario, stream.device).expand(stream.count, -1, -1))
        # An SNR stands for the transmit power that gives it with the scenario's usual profiles.
        self.snr_db = 0.0 if sweep.tx_power_dbm is None else None
        self.tx_power_dbm = None if sweep.tx_power_dbm is None else 0.0
        low, high = (end(sweep.levels) for end in (min, max))
        # Above the threshold all levels ask for the same thing, so they crowd towards the low end.
        shares = torch.linspace(0, 1, _LEVELS, dtype=torch.float64, device=stream.device).square()
        self.levels = 10 ** ((high + (1 - shares) * (low - _MARGIN_DB - high)) / 10)
        entries = max(_LEVELS * math.prod(DirectionGrid(setup).sizes), setup.profile_bytes // 8 * setup.moving)
        self.users = max(_FEWEST_USERS, min(_USERS, _MOST_ENTRIES // (stream.count * entries)))

    def errors(self, profiles: SteeredProfile, stream: Stream) -> tuple[Tensor, Tensor]:
        """`predicted_error` for users of each drawn frame's prior."""
        scene = draw_channel(self.scenario, stream, self.snr_db, self.tx_power_dbm)
        setup, truth = scene.setup, scene.truth
        assert truth.gains is not None
        # All frames' priors are asked for all frames' shares, and each keeps its own.
        users = PositionPrior.of(setup).quantiles(stream.uniform("users", self.users, 3).flatten(0, 1))
        users = users.unflatten(1, (stream.count, -1)).diagonal().permute(2, 0, 1)
        lengths = cast_rays(setup, torch.cat([truth.position[:, None], users], 1)).direct_length
        direct_snr = power(truth.gains[:, :1]) * (lengths[:, :1] / lengths[:, 1:]).square()
        wanted = profiles(setup)
        # The straight-through estimator: quantised phases give the error, and continuous ones take its gradient.
        profile = wanted + (within_bits(wanted.detach(), self.scenario.ris.phase_bits) - wanted.detach())
        return predicted_error(setup.replace(ris_profile=profile), self.bands, users, direct_snr, self.levels)

    def loss(self, bound: Tensor, outliers: Tensor) -> Tensor:
        """The mean over the levels of the logarithm of the mean square error."""
        # No error is much longer than the search, however large its bound.
        local = 1 / (1 / bound + self.reach**-2)
        return (local + outliers).mean((1, 2)).log().mean()
