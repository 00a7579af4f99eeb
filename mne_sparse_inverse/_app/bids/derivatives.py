"""The data set that is written."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._io.loading import file_digest
from ..._io.texts import read_json
from ..._regions.table import without_formulas
from ..._utils.disk import check_folder, write_whole
from ..._version import __version__
from ..reports import report_of
from .columns import described

NAME = "mne-sparse-inverse"


def start_data_set(out: Path, sources: dict[str, Path]) -> None:
    """Describe the folder, unless it is another data set's."""
    path = out / "dataset_description.json"
    old = read_json(path) if path.exists() else {}
    makers = [maker.get("Name") for maker in old.get("GeneratedBy", [])]
    if (old and makers[:1] != [NAME]) or out.resolve() in map(
        Path.resolve, sources.values()
    ):
        raise ValueError(
            f"{out} holds another data set. Give a folder of its own, such as "
            f"{sources['raw'] / 'derivatives' / NAME}."
        )
    out.mkdir(parents=True, exist_ok=True)
    check_folder(out)
    links = old.get("DatasetLinks", {}) | {k: x.as_uri() for k, x in sources.items()}
    description = {"Name": "Sparse source estimates", "BIDSVersion": "1.10.0"} | old | {
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": NAME, "Version": __version__}],
        "SourceDatasets": [{"URL": link} for link in links.values()],
        "DatasetLinks": links,
    }  # fmt: skip
    if description != old:
        _write_json(path, description)
    if not (ignored := out / ".bidsignore").exists():  # BIDS has no names for these yet
        patterns = "group/", "*_fit.h5", "*_regions.*", "*_report.html"
        write_whole(ignored, "".join(f"{x}\n" for x in patterns).encode(), True)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps(content, indent=2, ensure_ascii=False)
    write_whole(path, f"{text}\n".encode(), overwrite=True)


@dataclass(frozen=True)
class Outputs:
    """The files of one fit, whose names all begin with ``stem``.

    The regions' sidecar is written last, and vouches for the others. ``settings`` are the
    flags, as JSON has them.
    """

    stem: Path
    settings: dict[str, Any]
    parc: str

    def path(self, ending: str) -> Path:
        return self.stem.with_name(f"{self.stem.name}_{ending}")

    def facts(self) -> dict[str, Any]:
        """Return what the sidecar says, if there is one."""
        try:
            return read_json(self.path("regions.json"))
        except (OSError, ValueError):
            return {}

    def check_free(self) -> None:
        """Refuse to replace what other settings gave."""
        old = self.facts().get("Settings", self.settings)
        if differing := [
            k for k in old | self.settings if old.get(k) != self.settings.get(k)
        ]:
            raise FileExistsError(
                f"{self.path('fit.h5')} was made with another {' and '.join(differing)}. Name "
                "this analysis with --desc, or replace that one with --overwrite."
            )

    def hold(self, digest: str) -> bool:
        """Tell whether they are all there, unchanged, and made of what has this digest."""
        facts = self.facts()
        return facts.get("Digest") == digest and all(
            file_digest(self.path(ending)) == sha
            for ending, sha in facts["SHA256"].items()
        )

    def write(
        self, fit: Any, tables: dict[str, Any], subjects_dir: Any, facts: dict[str, Any]
    ) -> None:
        """Save a fit, its report, and its tables by suffix; those include ``regions``."""
        page = report_of([fit], self.stem.name, subjects_dir, self.parc)
        self.stem.parent.mkdir(parents=True, exist_ok=True)
        fit.save(self.path("fit.h5"), overwrite=True)
        write_whole(self.path("report.html"), page, overwrite=True)
        endings = ["fit.h5", "report.html"]
        for suffix, table in tables.items():
            text = without_formulas(table).to_csv(sep="\t", na_rep="n/a", index=False)
            write_whole(self.path(f"{suffix}.tsv"), text.encode(), overwrite=True)
            endings.append(f"{suffix}.tsv")
            if suffix != "regions":
                _write_json(self.path(f"{suffix}.json"), described(table))
                endings.append(f"{suffix}.json")
        sums = {ending: file_digest(self.path(ending)) for ending in endings}
        facts = facts | {"Settings": self.settings, "SHA256": sums}
        _write_json(self.path("regions.json"), described(tables["regions"]) | facts)
