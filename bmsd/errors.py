"""The failures that a command reports in a sentence and an exit status."""


class InputError(Exception):
    """Bad usage, configuration or input: exit status 2. The message names the place and the cause."""


class RunError(Exception):
    """A failure while running: exit status 1."""
