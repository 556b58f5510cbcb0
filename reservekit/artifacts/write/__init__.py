"""Writes files and objects so that they appear whole or not at all."""
