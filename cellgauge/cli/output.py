"""What the commands print: errors, progress and the summary of a run."""

from rich.console import Console


def console(stderr: bool = False) -> Console:
    """A console that prints strings as they are, so that users' text is never read as markup."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def printable(text: str) -> str:
    """One line, with control characters spelt out so that the terminal does not act on them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
