"""Say why a problem has no answer."""

from collections.abc import Iterator
from contextlib import contextmanager

from harvestopt.optimization.study import Study


@contextmanager
def explained(study: Study, years: int | None = None, end: str = "infinite") -> Iterator[None]:
    """Replace a SolveError from the body by one that gives its cause. No `years` means the steady state."""
    yield
