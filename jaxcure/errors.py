"""The exceptions and the warning that jaxcure raises."""


class DataError(ValueError):
    """The data or formula cannot be used. The message names the column, rows and remedy."""


class CheckpointError(ValueError):
    """A directory is not a checkpoint of this run. The message says what differs."""


class ImpossibleCheckpointError(CheckpointError, DataError):
    """A checkpoint's file holds what no run writes. Either base class catches it."""


class ConvergenceWarning(UserWarning):
    """A fit or replicate did not reach a finite, unique maximum."""
