"""Warning about many satellites without flooding the terminal."""

import warnings
from collections.abc import Sequence

from torchleo.core.errors import InputWarning

# A choice, not a measurement: few enough lines to leave the results on the screen.
_MOST_LINES = 10


def warn_of_each(messages: Sequence[str], rest: str) -> None:
    """Warn of the first few `messages`, and count the others in one last warning: "12 more <rest>"."""
    for message in messages[:_MOST_LINES]:
        warnings.warn(message, InputWarning, stacklevel=3)
    if len(messages) > _MOST_LINES:
        warnings.warn(f"{len(messages) - _MOST_LINES} more {rest}", InputWarning, stacklevel=3)
