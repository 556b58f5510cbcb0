"""`python -m reservekit`, and the console script."""

# The signal module itself takes some milliseconds to load.
import _signal  # type: ignore[import-not-found]


def main() -> None:
    """A signal waits while the program loads, and is taken once it can be answered in one line."""
    _signal.pthread_sigmask(_signal.SIG_BLOCK, (_signal.SIGINT, _signal.SIGTERM))
    from reservekit.cli.main import main as program

    program()


if __name__ == "__main__":
    main()
