"""A live log as it was read, and what it was measured to earn, enter.
The parts of `monitor`'s result leave: its records for the history, its table and its report."""
