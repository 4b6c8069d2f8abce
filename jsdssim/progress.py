"""A progress bar for terminals and notebooks."""

from typing import Any


class ProgressBar:
    """A progress bar to pass as `progress=`. It draws on standard error, and closes itself."""

    def __init__(self, description: str = "Simulating") -> None:
        self.description = description
        self._display: Any = None

    def __call__(self, done: int, total: int) -> None:
        if self._display is None:
            from rich import progress
            from rich.console import Console
            from rich.markup import escape

            self._display = progress.Progress(
                *progress.Progress.get_default_columns(),
                progress.MofNCompleteColumn(),
                console=Console(stderr=True),
                # With no thread or redirection, an interrupted bar leaves nothing behind.
                auto_refresh=False,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._task = self._display.add_task(escape(self.description), total=total)
            self._display.start()
            self._display.console.show_cursor(True)
        self._display.update(self._task, completed=done, total=total, refresh=True)
        if done >= total:
            self.close()

    def close(self) -> None:
        """End the display early."""
        if self._display is not None:
            self._display.stop()
            self._display = None
