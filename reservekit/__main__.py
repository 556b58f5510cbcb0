"""`python -m reservekit`."""

from reservekit.cli.main import main

main()
