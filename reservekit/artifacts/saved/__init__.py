"""The stored formats, which every later release must read.
Tables, models and state enter, and their bytes leave. Models and state also come back."""
