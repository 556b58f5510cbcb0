"""One module a kind of page. A command's `JobOutput` enter.
A `Page` of a headline, figures, charts and tables leaves."""
