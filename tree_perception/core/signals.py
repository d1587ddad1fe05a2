"""The signals on which a drive ends in good order."""

import signal


def ending_signals() -> list[signal.Signals]:
    """Ctrl-C, a request to stop, and the loss of the terminal, unless the process was told to outlive that."""
    hangups = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]
    return [signal.SIGINT, signal.SIGTERM, *hangups]
