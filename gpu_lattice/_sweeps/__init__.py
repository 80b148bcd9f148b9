"""A book under many scenarios."""
