"""The presets by name."""

from reservekit.logs.columns.preset import all_presets

PRESETS = {preset.name: preset for preset in all_presets()}
