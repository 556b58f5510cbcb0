"""Tables, models, state and reports enter.
Files leave, and saved models and state are read back."""
