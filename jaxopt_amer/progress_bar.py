"""A progress bar on standard error."""

import contextlib
from collections.abc import Iterator

from jaxopt_amer.montecarlo.loops import Progress


@contextlib.contextmanager
def progress_reporter(progress: Progress | bool | None) -> Iterator[Progress | None]:
    """A bar for `True`, nothing for `False` or `None`, and a callback unchanged."""
    if callable(progress):
        yield progress
    elif not progress:
        yield None
    else:
        import rich.console
        import rich.progress

        with rich.progress.Progress(
            console=rich.console.Console(stderr=True), transient=True
        ) as bar:
            task = bar.add_task("Starting", total=None)
            yield lambda stage, done, total: bar.update(
                task, description=stage, completed=done, total=total
            )
