"""A row's status: `ok`, or a short cause, a colon and an explanation."""

OK = "ok"
NO_MODEL = "no model: the study lists series from another simulator"
INCONSISTENT = (
    "inconsistent: one step does not match the SDE even to first order, so the bias need not "
    "vanish with the step"
)
# These leave the mean and its interval sound, and explain only why there is no order.
_HARMLESS = {OK, "bias lost in the noise", "order lost in the noise", "constant"}


def cause(status: str) -> str:
    return status.partition(":")[0]


def is_trusted(status: str) -> bool:
    return cause(status) in _HARMLESS


def is_unsound_model(status: str) -> bool:
    """Whether a reference's status also rules out trusting a time average."""
    return cause(status) in ("not ergodic", "degenerate")
