"""What a network says of a fit: how far echoes and flaws have moved it, and how sure that is."""

import dataclasses
from collections.abc import Callable, Sequence

from jaxtyping import Bool, Float64
from torch import Tensor

from torchleo.core.batch import Batch
from torchleo.estimators.ml.solution import JudgedFit


@dataclasses.dataclass(frozen=True, eq=False)
class Correction(Batch):
    """In the units of a state. What does not apply to a frame is zero."""

    of_direct_path: Bool[Tensor, " frames"]
    """Whether the next four fields apply: the prior expects echoes, and there is a direct path."""
    delay: Float64[Tensor, " frames"]
    """The direct path's, in metres."""
    noise_variance: Float64[Tensor, " frames"]
    echo_variance: Float64[Tensor, " frames"]
    """The two parts of its variance."""
    echo_share: Float64[Tensor, " frames"]
    """The echoes' part of the static component's energy."""
    of_ris_paths: Bool[Tensor, " frames"]
    """Whether the next two fields apply: the prior allows for echoes or flaws, and a RIS path was detected."""
    bias: Float64[Tensor, "frames state"]
    """Of the RIS paths' fit."""
    covariance: Float64[Tensor, "frames state state"]
    """Of the error that is left in it, beyond that of the receiver's own noise."""


Corrector = Callable[[JudgedFit, Sequence[JudgedFit]], Correction]
"""From the fit of all paths, and those of each surface alone."""
