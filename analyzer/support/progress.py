"""Progress of long work. The library only reports it; the command line decides whether to show it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Display:
    """Shows nothing. The command line installs a subclass."""

    @contextmanager
    def task(self, label: str, total: float | None) -> Iterator[Callable[[float], None]]:
        yield lambda amount: None

    def notice(self, text: str) -> None:
        """Tell the user something about the run itself."""


_display = Display()


def install(display: Display) -> None:
    global _display
    _display = display


@contextmanager
def task(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the task by an amount of `total`."""
    with _display.task(label, total) as advance:
        yield advance


def notice(text: str) -> None:
    _display.notice(text)
