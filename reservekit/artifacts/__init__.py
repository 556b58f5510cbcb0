"""What is saved and loaded: tables, models, state, reports and pages."""
