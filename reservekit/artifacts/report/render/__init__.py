"""Code that shows any command's result (a `View`) as text, HTML or a matplotlib figure."""
