"""A live experiment and one round's log enter.
The experiment leaves a round further on, with its next arms."""
