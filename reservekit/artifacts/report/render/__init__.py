"""Renderers of a `View` as text, HTML and a matplotlib figure. None knows any command."""
