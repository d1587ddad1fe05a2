"""The errors that a user can act on."""


class InputError(Exception):
    """A file, message or setting cannot be used. The text names it, the cause and what to do, on one line."""
