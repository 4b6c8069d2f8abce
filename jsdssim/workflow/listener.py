"""How a run tells of its stages."""


class Listener:
    """Is told how a run goes. This one stays silent."""

    def say(self, message: str) -> None:
        """A stage has begun or ended."""

    def training(self, done: int, total: int) -> None:
        """So many steps of a pattern prior's training are done."""

    def progress(self, done: int, total: int) -> None:
        """So many of this process's realizations are on disk."""
