"""The anatomy of FreeSurfer subjects, and of the average head that packages install."""
