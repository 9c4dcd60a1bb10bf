"""Puts from machines that have only the public key."""
