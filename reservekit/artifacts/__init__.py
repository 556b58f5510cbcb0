"""Everything that is written: tables, saved models, reports, summaries and pages."""
