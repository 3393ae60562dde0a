"""Reports of progress, and a bar that shows them on standard error."""

import contextlib
from collections.abc import Callable, Iterator

Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the work done and the work in all."""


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
