"""What every other package may use: errors, warnings, options, report types and arrays."""
