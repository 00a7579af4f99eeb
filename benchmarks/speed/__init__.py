"""Whole calls beside their peers, in one run. Run them on an idle machine."""
