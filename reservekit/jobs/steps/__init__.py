"""Steps that several jobs share, such as loading a table, fitting, and checking guardrails."""
