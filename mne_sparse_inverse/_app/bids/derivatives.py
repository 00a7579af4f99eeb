"""Writing the derivatives data set, and recognising results that are already in it."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._io.loading import file_digest
from ..._io.texts import read_json
from ..._regions.table import without_formulas
from ..._utils.disk import check_folder, write_atomically
from ..._version import __version__
from ..reports import report_of
from .columns import describe_columns

NAME = "mne-sparse-inverse"


def start_data_set(out: Path, sources: dict[str, Path]) -> None:
    """Create or update the description of the derivatives data set in the folder ``out``.

    ``sources`` has the roots of the input data sets, by their names in BIDS URIs. A folder
    that holds any other data set is refused.
    """
    path = out / "dataset_description.json"
    old = read_json(path) if path.exists() else {}
    generators = [generator.get("Name") for generator in old.get("GeneratedBy", [])]
    is_foreign = old and generators[:1] != [NAME]
    if is_foreign or out.resolve() in [root.resolve() for root in sources.values()]:
        raise ValueError(
            f"{out} holds another data set. Give a folder of its own, such as "
            f"{sources['raw'] / 'derivatives' / NAME}."
        )
    out.mkdir(parents=True, exist_ok=True)
    check_folder(out)
    links = old.get("DatasetLinks", {})
    links = links | {name: root.as_uri() for name, root in sources.items()}
    description = {
        "Name": "Sparse source estimates",
        "BIDSVersion": "1.10.0",
        **old,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": NAME, "Version": __version__}],
        "SourceDatasets": [{"URL": link} for link in links.values()],
        "DatasetLinks": links,
    }
    if description != old:
        _write_json(path, description)
    ignore_file = out / ".bidsignore"
    if not ignore_file.exists():
        # BIDS does not specify these files yet.
        patterns = "group/", "*_fit.h5", "*_regions.*", "*_report.html"
        text = "".join(f"{pattern}\n" for pattern in patterns)
        write_atomically(ignore_file, text.encode(), overwrite=True)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    """Write a JSON file, replacing any that exists."""
    text = json.dumps(content, indent=2, ensure_ascii=False)
    write_atomically(path, f"{text}\n".encode(), overwrite=True)


@dataclass(frozen=True)
class Outputs:
    """The output files of one visit or group.

    The sidecar ``regions.json`` is written last and holds the checksums of the other files,
    so that an interrupted or damaged result is recognised.

    Attributes
    ----------
    stem
        The folder of the files, and the start of their names.
    settings
        The flags that affect the results, as they read back from JSON.
    parc
        The parcellation that names the regions.
    """

    stem: Path
    settings: dict[str, Any]
    parc: str

    def path(self, ending: str) -> Path:
        """Return the path of the file with an ``ending`` such as "fit.h5"."""
        return self.stem.with_name(f"{self.stem.name}_{ending}")

    def metadata(self) -> dict[str, Any]:
        """Return the contents of ``regions.json``, which are empty if it cannot be read."""
        try:
            return read_json(self.path("regions.json"))
        except (OSError, ValueError):
            return {}

    def check_same_settings(self) -> None:
        """Raise a FileExistsError if the files exist, and were made with other settings."""
        old = self.metadata().get("Settings", self.settings)
        differing = [
            name
            for name in old | self.settings
            if old.get(name) != self.settings.get(name)
        ]
        if differing:
            raise FileExistsError(
                f"{self.path('fit.h5')} was made with another {' and '.join(differing)}. Name "
                "this analysis with --desc, or replace that one with --overwrite."
            )

    def are_up_to_date(self, digest: str) -> bool:
        """Return whether all files are intact, and were made from inputs with this digest."""
        metadata = self.metadata()
        return metadata.get("Digest") == digest and all(
            file_digest(self.path(ending)) == checksum
            for ending, checksum in metadata["SHA256"].items()
        )

    def write(
        self,
        fit: Any,
        tables: dict[str, Any],
        subjects_dir: Any,
        metadata: dict[str, Any],
    ) -> None:
        """Save a fit with its report, its tables and their sidecars.

        Parameters
        ----------
        fit
            A `SparseFit` or a `GroupFit`.
        tables
            DataFrames by the suffix of their files. One of them must be "regions".
        subjects_dir
            FreeSurfer's subjects directory, for the report.
        metadata
            What ``regions.json`` is to hold besides the columns, settings and checksums.
        """
        page = report_of([fit], self.stem.name, subjects_dir, self.parc)
        self.stem.parent.mkdir(parents=True, exist_ok=True)
        fit.save(self.path("fit.h5"), overwrite=True)
        write_atomically(self.path("report.html"), page, overwrite=True)
        endings = ["fit.h5", "report.html"]
        for suffix, table in tables.items():
            text = without_formulas(table).to_csv(sep="\t", na_rep="n/a", index=False)
            write_atomically(self.path(f"{suffix}.tsv"), text.encode(), overwrite=True)
            endings.append(f"{suffix}.tsv")
            if suffix != "regions":
                _write_json(self.path(f"{suffix}.json"), describe_columns(table))
                endings.append(f"{suffix}.json")
        checksums = {ending: file_digest(self.path(ending)) for ending in endings}
        metadata = metadata | {"Settings": self.settings, "SHA256": checksums}
        columns = describe_columns(tables["regions"])
        _write_json(self.path("regions.json"), columns | metadata)
