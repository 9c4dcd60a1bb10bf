"""Backends that wrap another, and add one behaviour to it."""
