"""Checks, linear algebra, messages, caching and safe writing, for use by every layer."""
