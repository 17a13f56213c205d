"""Errors that reach the user as one message, which names the cause and the fix."""


class BioifaceError(Exception):
    """Base of every error that bioiface raises on purpose.

    Examples
    --------
    >>> try:
    ...     bioiface.load_run("no-such-run")
    ... except bioiface.BioifaceError as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(BioifaceError, ValueError):
    """A file, option or value cannot be used. Exit status 2.

    Examples
    --------
    >>> issubclass(bioiface.InputError, ValueError)
    True
    """


class RunError(BioifaceError):
    """Work that started could not finish. Exit status 1.

    Examples
    --------
    >>> issubclass(bioiface.RigError, bioiface.RunError)
    True
    """


class RigError(RunError):
    """The rig or the cell is in no state to go on.

    Examples
    --------
    >>> error = bioiface.RigError("the board does not answer. Check its cable.")
    """

    electrode: int | None = None  # from 1, where the fault is one electrode's and not the rig's


class SweepLostError(RigError):
    """One sweep was damaged, but the output is at zero and the rig can try again.

    Examples
    --------
    >>> error = bioiface.SweepLostError("the board's buffer overflowed.")
    """
