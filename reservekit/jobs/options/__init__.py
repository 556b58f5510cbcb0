"""The options of each command. Those that a lower package reads are inherited from there."""
