"""The errors under their public name. They are defined in `reservekit.core.errors`."""

from reservekit.core.errors import *  # noqa: F403
