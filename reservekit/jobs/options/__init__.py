"""The options of each command. Those for reading logs or for solvers come from those packages."""
