"""A template head for subjects without an MRI, built from files that packages install."""

from .template import TemplateHead, template_head

__all__ = ["TemplateHead", "template_head"]
