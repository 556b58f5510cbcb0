"""A parsed command line enters, with its config, signals and destinations.
The job is run, and its outputs leave together or not at all."""
