"""A head for those who have no MRI, built from files that other packages install."""

from .template import TemplateHead, template_head

__all__ = ["TemplateHead", "template_head"]
