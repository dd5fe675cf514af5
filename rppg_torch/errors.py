"""The errors that bad input raises, and the warning that doubtful input gives."""


class RppgError(Exception):
    """Input that cannot be measured. The message names the cause and the remedy."""


class VideoError(RppgError):
    """The source is missing, is not a video, or is beyond the stated limits."""


class NoFaceError(RppgError):
    """No face stays in view for long enough."""


class TooShortError(RppgError):
    """The clip is too short to hold a heart rate."""


class VideoWarning(UserWarning):
    """The video was measured, but some of it was lost or its frame rate limits the result."""
