"""The entry point of `python -m reservekit` and of the `reservekit` script."""

import signal


def main() -> None:
    """Start the program. Ctrl-C is held back while it loads, so that it never shows a traceback."""
    signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM))
    from reservekit.cli.main import main as program

    program()


if __name__ == "__main__":
    main()
