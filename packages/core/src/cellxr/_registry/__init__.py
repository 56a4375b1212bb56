"""Plugins, and which of them reads a source."""
