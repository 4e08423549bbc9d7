"""The one error that means "the input is wrong", as opposed to "ptychonb is wrong"."""


class InputError(ValueError):
    """A file, array or option cannot be used. The message is one line and names the cause."""


def printable(text: object) -> str:
    """Text that is safe on one terminal line, whatever file it came from."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
