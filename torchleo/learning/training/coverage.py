"""The training range that a recipe gives a network."""

from collections.abc import Iterator, Sequence

import torch

from torchleo.core.errors import InputError
from torchleo.core.streams import Stream
from torchleo.learning.data.sources import LabelledFrames
from torchleo.learning.networks.network import Network
from torchleo.learning.networks.training_range import Ranges, range_of_scenarios
from torchleo.learning.networks.v2.refinement.network import Refinement, conditions
from torchleo.learning.training.recipe import DataSource, Recipe
from torchleo.scenario.scenario import Scenario
from torchleo.simulator.scene import draw_scene
from torchleo.simulator.shortcut import bands_of

# A source with draws is judged by this many of its first batches. So a draw that is no valid scenario shows at once.
_DRAWS = 48


def training_range(network: Network, sources: Sequence[DataSource], recipe: Recipe, earlier: Ranges) -> Ranges:
    """`earlier` is that of the weights that training starts from."""
    stream = Stream(recipe.seed, "train", 0, 1, torch.device("cpu"))
    recorded = [one.snapshot for one in sources if isinstance(one, LabelledFrames)]
    scenarios = list(_scenarios(sources, stream, min(recipe.steps, _DRAWS * len(sources))))
    if not isinstance(network, Refinement):
        if recorded:
            raise InputError('frames can train only the network of kind "refinement" with format_version = 2')
        levels = [end for source in recipe.sources for end in source.snr_db or recipe.snr_db]
        return range_of_scenarios(scenarios, (min(levels), max(levels)), recipe.seed)

    setups = [(one, draw_scene(one, stream).setup) for one in scenarios]
    seen = [conditions(setup, bands_of(one, setup)) for one, setup in setups]
    seen += [conditions(one.setup, one.bands) for one in recorded]
    # These conditions are sizes of the inputs, which fine-tuning does not make a network forget.
    values = {name: [*earlier.get(name, ()), *(one[name] for one in seen)] for name in seen[0]}
    return {name: (min(found), max(found)) for name, found in values.items()}


def _scenarios(sources: Sequence[DataSource], stream: Stream, batches: int) -> Iterator[Scenario]:
    for index, source in enumerate(sources):
        if isinstance(source, Scenario):
            yield source
        elif not isinstance(source, LabelledFrames):
            yield from (source.drawn(stream, batch) for batch in range(index, max(batches, index + 1), len(sources)))
