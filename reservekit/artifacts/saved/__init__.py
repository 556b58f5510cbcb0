"""The formats of saved tables and models, which every later release must still read."""
