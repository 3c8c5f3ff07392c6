"""Long-run averages of SDEs, with their errors.

Only the names in `__all__` are public. Every submodule is private and may change.
"""

from ergostep.errors import RunError, StudyError

__version__ = "0.1.0"
__all__ = ["RunError", "StudyError", "__version__"]
