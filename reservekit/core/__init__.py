"""What every package may use: errors, warnings, option and report types, progress and arrays.
It imports no other package of reservekit."""
