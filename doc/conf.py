"""Sphinx configuration. The build reaches for nothing on the network."""

import os
from pathlib import Path

import mne
from sphinx_gallery.scrapers import figure_rst

import mne_sparse_inverse

project = "mne-sparse-inverse"
release = mne_sparse_inverse.__version__
copyright = "2026, the mne-sparse-inverse developers"
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
default_role = "py:obj"
exclude_patterns = ["_build"]
templates_path = ["_templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_validation_checks = {"PR01", "PR02", "PR04", "PR07", "PR10", "GL06", "GL07"}
# These take another function's parameters, or list their fields as attributes.
numpydoc_validation_exclude = {r"\.(compat|metrics)\.", r"\.[A-Z]\w+$"}

html_theme = "pydata_sphinx_theme"
html_title = project
html_theme_options = {"header_links_before_dropdown": 6}


def brain_scraper(block, variables, gallery):
    """Take a picture of the 3D viewer, if the block has opened one."""
    brain = variables["example_globals"].pop("brain", None)
    if brain is None:
        return ""
    path = next(variables["image_path_iterator"])
    brain.save_image(path)
    brain.close()
    return figure_rst([path], gallery["src_dir"])


# MNE's own look-up would create the folder.
data = mne.get_config("MNE_DATASETS_SAMPLE_PATH") or mne.get_config(
    "MNE_DATA", "~/mne_data"
)
has_sample = (Path(data).expanduser() / "MNE-sample-data").is_dir()
has_recording = has_sample or os.environ.get("MSI_DATA")
suppress_warnings = ["config.cache"]  # the scraper is a function
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py" if has_recording else r"[0-7]\d_\w+\.py",
    "within_subsection_order": "FileNameSortKey",
    "image_scrapers": ("matplotlib", brain_scraper),
    "download_all_examples": False,
}
