"""Asians and lookbacks."""
