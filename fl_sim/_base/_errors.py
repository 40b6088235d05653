"""The error that the command line prints without a traceback."""


class UserError(ValueError):
    """Something that the user can fix. The message names the cause and the fix."""


class RunWarning(UserWarning):
    """Something about a run that the user should know, and that does not stop it."""


class WorkerError(UserError):
    """A worker process died. The message names only the cause, since the caller knows how to go on."""
