"""A head to try things on, built from files that MNE and nilearn install."""

from .template import TemplateHead, template_head

__all__ = ["TemplateHead", "template_head"]
