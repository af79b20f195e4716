"""What can go wrong."""


class InputError(ValueError):
    """Bad input. The message starts with the name of the argument at fault."""


class NumericalError(RuntimeError):
    """A computation failed its own check, so it has no result."""


class AccuracyWarning(UserWarning):
    """A result is less sharp than was asked for, or its confidence interval cannot be trusted."""
