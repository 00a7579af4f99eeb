"""Writing the derivatives data set, and recognising results that are already in it."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._io.loading import file_digest
from ..._io.texts import read_json, read_text
from ..._regions.table import without_formulas
from ..._utils.disk import check_folder, write_atomically
from ..._version import __version__
from ..reports import report_of
from .columns import describe_columns

NAME = "mne-sparse-inverse"
# What is appended to the names of results whose rerun has failed.
OUTDATED = ".outdated"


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
    listed = read_text(ignore_file).splitlines() if ignore_file.exists() else []
    # BIDS does not specify these files yet. The validator wants no slash after a folder.
    patterns = "group", "*_fit.h5", "*_regions.*", "*_report.html", f"*{OUTDATED}"
    if missing := [pattern for pattern in patterns if pattern not in listed]:
        text = "".join(f"{pattern}\n" for pattern in [*listed, *missing])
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
    overwrite
        Whether to replace files that were made with other settings.
    lock
        The file that lets only one process at a time change these outputs.
    """

    stem: Path
    settings: dict[str, Any]
    parc: str
    overwrite: bool
    lock: Path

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
        """Raise a FileExistsError if files of other settings exist, and may not be replaced."""
        old = self.metadata().get("Settings", self.settings)
        differing = [
            name
            for name in old | self.settings
            if old.get(name) != self.settings.get(name)
        ]
        if differing and not self.overwrite:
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

    def _locked(self) -> Any:
        """Return a context in which no other process changes these outputs."""
        from filelock import FileLock

        self.lock.parent.mkdir(exist_ok=True)
        return FileLock(self.lock)

    def mark_outdated(self) -> bool:
        """Rename the results that a failed fit was to replace, and tell if there were any."""
        with self._locked():
            metadata = self.metadata()
            if not metadata or not (
                self.overwrite or metadata.get("Settings") == self.settings
            ):
                return False
            for ending in [*metadata.get("SHA256", []), "regions.json"]:
                if self.path(ending).exists():
                    self.path(ending).replace(self.path(ending + OUTDATED))
        return True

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
        with self._locked():
            # Another run may have written this name since the start of this one.
            self.check_same_settings()
            self._write(fit, tables, page, metadata)

    def _write(
        self, fit: Any, tables: dict[str, Any], page: bytes, metadata: dict[str, Any]
    ) -> None:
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
        for ending in [*endings, "regions.json"]:
            self.path(ending + OUTDATED).unlink(missing_ok=True)
