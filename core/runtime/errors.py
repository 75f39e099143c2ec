"""The two ways a run stops early on purpose."""


class InputError(ValueError):
    """The input cannot give a right answer. The message names the cause and the remedy."""


class Cancelled(Exception):  # noqa: N818 - not an error
    """The user asked the run to stop."""
