"""The `auto` learner for many segments, which share one revenue curve.
One round's sales at each probe enter, and each segment's best floor and next probes leave."""
