"""The figures of the README and of docs/pictures.md. `python eval/pictures.py [part ...]`"""

from common import RESULTS, SEED, compare, run_parts, save_plot, save_rows, user_rows

import torchleo
from torchleo.core.plotting import save_figure


def city() -> None:
    """The README's main command, with more trials."""
    results = compare("traced-city", "traced-city", {}, None, snr_db=[55, 60, 65, 70, 75, 80], trials=400)
    save_rows("city", user_rows(results))
    save_plot("city", results.plot(title=True))


def explained() -> None:
    """A scene, and a frame with echoes."""
    save_figure(torchleo.plot_scene("street"), RESULTS / "scene.png", overwrite=True)
    frames, truth = torchleo.simulate("dense-urban", 1, 70, SEED)
    figure = torchleo.plot_frame(frames, torchleo.locate(frames, "bayes"), truth)
    save_figure(figure, RESULTS / "frame.png", overwrite=True)


PARTS = (city, explained)

if __name__ == "__main__":
    run_parts(PARTS)
