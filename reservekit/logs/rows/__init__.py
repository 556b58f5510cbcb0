"""The read step: a block of cells becomes checked rows, one per bid."""
