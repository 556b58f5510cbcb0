"""One module a kind of page. A command's `JobOutput` enters.
A `Page` of a headline, figures, charts and tables leaves."""
