"""Between the coordinates of a RIS path and the user's position, in closed form."""

import math

import torch
from jaxtyping import Float, Float64
from torch import Tensor
from torch.nn import functional

from torchleo.core.constants import constant
from torchleo.core.devices import constant_table
from torchleo.estimators.prior import PositionPrior
from torchleo.geometry.surface import cosines_of, direction_from
from torchleo.learning.networks.gaussian import Gaussian
from torchleo.learning.networks.v2.regression.grid import Grid, Shape, resolution
from torchleo.model.rays import cast_rays, element_gain_root, free_space_amplitude
from torchleo.model.state import extra_path_at_mid_frame, position_of
from torchleo.signal.setup import Setup

# The prior's quantiles along each axis whose lattice the coarse grid has to cover.
_SHARES = (2e-4, 0.1, 0.3, 0.5, 0.7, 0.9, 1 - 2e-4)
# In resolution cells: room for the direct path's offset from the reference, and for a prior that is a single point.
_MARGINS = (0.1, 0.01, 0.01)
# A logistic function of this slope is within 0.01 of the standard normal distribution function.
_LOGISTIC_SLOPE = 1.702
# Floors that keep the slopes finite along the surface, and where the extra path stops growing with the distance.
_LEAST_AHEAD, _LEAST_STRETCH, _LEAST_DISTANCE = 0.05, 0.02, 0.1


def coordinates_of(setup: Setup, points: Float64[Tensor, "frames points 4"]) -> Float64[Tensor, "frames points 3"]:
    """Of the RIS path of a user at x, y and z, whose direct path has the delay that comes fourth."""
    rays = cast_rays(setup, points[..., :3])
    delay_m = points[..., 3] + extra_path_at_mid_frame(setup, rays)
    return torch.cat([delay_m[..., None], cosines_of(rays.departure)], -1)


def grid_over(setup: Setup, prior: PositionPrior, shape: Shape) -> Grid:
    """The grid that covers the RIS paths of all users whom the prior allows."""
    coordinates = coordinates_of(setup, functional.pad(prior.quantiles(_lattice(setup.device)), (0, 1)))
    low, high = coordinates.amin(1), coordinates.amax(1)
    span = high - low + 2 * constant(_MARGINS, setup.device) * resolution(setup)
    return Grid((low + high) / 2, span / constant(shape, setup.device), shape)


@constant_table
def _lattice(device: torch.device) -> Tensor:
    return torch.cartesian_prod(*[constant(_SHARES, device)] * 3)


class Directions:
    """Lines from the RIS, and how a point on each moves with its coordinates, for an infinitely far satellite."""

    def __init__(self, setup: Setup, cosines: Float64[Tensor, "frames directions 2"]) -> None:
        self.setup, self.local = setup, direction_from(cosines)
        self.ahead = self.local[..., 1].clamp_min(_LEAST_AHEAD)
        self.outward = self.local @ setup.ris_rotation.mT
        self.stretch = (1 + (self.local @ setup.incidence[..., None])[..., 0]).clamp_min(_LEAST_STRETCH)
        """Metres of extra path for each metre of distance."""
        self.by_delay = self.outward / self.stretch[..., None]
        """The position's derivative by the extra path."""
        axes, tilt = setup.ris_rotation.mT[:, None], (cosines / self.ahead[..., None])[..., None]
        lengthening = cosines_of(setup.incidence)[:, None, :, None] - tilt * setup.incidence[:, None, None, 1:2]
        self.by_cosines = axes[:, :, ::2] - tilt * axes[:, :, 1:2] - lengthening * self.by_delay[:, :, None]
        """[frames, directions, 2, 3]: its derivatives by the cosines at a fixed extra path, over the distance."""

    @classmethod
    def of(cls, setup: Setup, grid: Grid) -> "Directions":
        """Those of a grid, flattened."""
        pairs = torch.broadcast_tensors(grid.axis(1)[:, :, None], grid.axis(2)[:, None])
        return cls(setup, torch.stack(pairs, -1).flatten(1, 2))

    def distance(self, extra_path: Float64[Tensor, "frames delays #directions"]) -> Tensor:
        """From the RIS, of the point on each line that has this extra path."""
        return (extra_path / self.stretch[:, None]).clamp_min(_LEAST_DISTANCE)

    def relative_amplitude(self, distance: Float64[Tensor, "frames delays directions"]) -> Tensor:
        """The link budget: the path through one element against the direct path."""
        setup = self.setup
        pattern = element_gain_root(setup, setup.incidence)[:, None] * element_gain_root(setup, self.local)
        return pattern[:, None] * free_space_amplitude(setup.numerology.wavelength, distance)

    def log_prior(
        self,
        prior: PositionPrior,
        distance: Float64[Tensor, "frames delays directions"],
        step: Float64[Tensor, "frames 3"],
        direct_variance: Float64[Tensor, " frames"],
    ) -> Float[Tensor, "frames delays directions"]:
        """The prior's probability of each voxel, roughly.

        The density is blurred by the voxel's extent and by the doubt about the direct path's delay. Otherwise a box
        that is thinner than a voxel would fall between two of them.
        """
        along = self.by_delay.square() * (step[:, 0].square() / 12 + direct_variance)[:, None, None]
        across = (self.by_cosines * step[:, None, 1:, None]).square().sum(2) / 12
        # The axes x, y and z come before the voxels, since torch is slow along an axis so short.
        outward, along, across = (one.mT[:, :, None].float() for one in (self.outward, along, across))
        origin = self.setup.ris_position[:, None]
        centre, low, high, sigma = (
            one.mT[..., None].float()
            for one in (prior.centre - origin, prior.low - origin, prior.high - origin, prior.sigma)
        )
        distance = distance[:, None].float()
        point, blur = distance * outward, along.addcmul(distance.square(), across) + 1e-12
        slope = _LOGISTIC_SLOPE * blur.rsqrt()
        # sigmoid(a) - sigmoid(b) as a product, which keeps its precision far outside the box.
        inside = functional.logsigmoid((point - low) * slope) + functional.logsigmoid((high - point) * slope)
        inside = inside + (-((low - high) * slope).expm1()).log()
        density = (inside - (point - centre).square() / (2 * (sigma.square() + blur))).sum(1)
        volume = step.prod(-1, keepdim=True) / (self.stretch * self.ahead)
        scale = (volume.log() + _log_peak_density(prior)).float()
        return density + 2 * distance[:, 0].log() + scale[:, None]


def _log_peak_density(prior: PositionPrior) -> Float64[Tensor, "frames 1"]:
    """What the density would be at its centre, were that inside the box."""
    ends = [((end - prior.centre) / (math.sqrt(2) * prior.sigma)).erf() / 2 for end in (prior.low, prior.high)]
    return -((ends[1] - ends[0]).clamp_min(1e-15) * prior.sigma * math.sqrt(math.tau)).log().sum(-1)


def in_position(setup: Setup, paths: Gaussian) -> Gaussian:
    """From a Gaussian over the direct path's delay and the coordinates, to one over the position and that delay."""
    delays, cosines = paths.mean[:, None].split(2, -1)
    position = position_of(setup, torch.cat([delays, torch.zeros_like(delays), cosines], -1))[:, 0]
    distance = torch.linalg.vector_norm(position - setup.ris_position, dim=-1)
    line = Directions(setup, cosines.detach())
    slopes = torch.cat([-line.by_delay, line.by_delay, distance[:, None, None] * line.by_cosines[:, 0]], 1).mT
    return Gaussian(torch.cat([position, delays[:, 0, :1]], -1), torch.cat([slopes @ paths.root, paths.root[:, :1]], 1))
