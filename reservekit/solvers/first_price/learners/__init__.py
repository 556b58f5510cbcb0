"""The algorithms. One round's sales at each probe enter, and the next reserves leave.
The simulator's trials or the tuner's segments all move together, as arrays."""
