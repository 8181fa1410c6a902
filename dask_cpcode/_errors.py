"""The exceptions and warnings of the package."""


class NotEnoughWorkersError(RuntimeError):
    """Too few workers or shares are left to answer, and none is on its way."""

    __module__ = "dask_cpcode"


class AccuracyWarning(UserWarning):
    """Decoding may lose more digits than you would expect."""

    __module__ = "dask_cpcode"


class StorageWarning(UserWarning):
    """The shares will take much more memory than they need, or than workers have."""

    __module__ = "dask_cpcode"
