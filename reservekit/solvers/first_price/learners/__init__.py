"""The algorithms that turn a round's sales at a low and a high floor into the next reserves."""
