"""One module a command, each with a click command named `command`.
Its flags enter, and its own lines of the summary leave."""
