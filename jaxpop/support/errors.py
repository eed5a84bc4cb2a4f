"""The error and the warning that jaxpop raises for its users."""


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the command exits with 2."""


class JaxpopWarning(UserWarning):
    """A result was returned, but part of it cannot be trusted as it stands."""
