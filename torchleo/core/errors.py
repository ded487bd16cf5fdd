"""The error and the warning that torchleo raises about its input."""


class InputError(ValueError):
    """Input that torchleo cannot use. The message is one line and names the cause."""


class InputWarning(UserWarning):
    """Input that torchleo can use, though the result may not be what was meant."""
