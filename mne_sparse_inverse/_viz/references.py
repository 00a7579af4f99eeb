"""The papers to cite, and the published name of the estimate that a call computes."""

from collections.abc import Mapping
from typing import Any

# The full references, by their citations in the text. CITATION.cff lists the same papers.
PAPERS = {
    "Becker et al. 2014": (
        "Becker, Albera, Comon, Gribonval and Merlet (2014). Fast, variation-based methods "
        "for the analysis of extended brain sources. EUSIPCO 2014."
    ),
    "Bekhti et al. 2016": (
        "Bekhti, Strohmeier, Jas, Badeau and Gramfort (2016). M/EEG source localization with "
        "multi-scale time-frequency dictionaries. PRNI 2016."
    ),
    "Bolstad et al. 2009": (
        "Bolstad, Van Veen and Nowak (2009). Space-time event sparse penalization for "
        "magneto-/electroencephalography. NeuroImage 46(4), 1066-1081."
    ),
    "Desikan et al. 2006": (
        "Desikan et al. (2006). An automated labeling system for subdividing the human "
        "cerebral cortex on MRI scans into gyral based regions of interest. NeuroImage 31(3), "
        "968-980."
    ),
    "Ding 2009": (
        "Ding (2009). Reconstructing cortical current density by exploring sparseness in the "
        "transform domain. Physics in Medicine and Biology 54(9), 2683-2697."
    ),
    "Gramfort et al. 2012": (
        "Gramfort, Kowalski and Hämäläinen (2012). Mixed-norm estimates for the M/EEG inverse "
        "problem using accelerated gradient methods. Physics in Medicine and Biology 57(7), "
        "1937-1961."
    ),
    "Gramfort, Luessi et al. 2013": (
        "Gramfort, Luessi, Larson, Engemann, Strohmeier, Brodbeck, Goj, Jas, Brooks, "
        "Parkkonen and Hämäläinen (2013). MEG and EEG data analysis with MNE-Python. "
        "Frontiers in Neuroscience 7, 267."
    ),
    "Gramfort, Strohmeier et al. 2013": (
        "Gramfort, Strohmeier, Haueisen, Hämäläinen and Kowalski (2013). Time-frequency "
        "mixed-norm estimates: sparse M/EEG imaging with non-stationary source activations. "
        "NeuroImage 70, 410-422."
    ),
    "Mokhtari et al.": (
        "Mokhtari, Badier, Bénar and Torrésani. Sparse wavelet-based solutions for the M/EEG "
        "inverse problem."
    ),
    "Nichols and Holmes 2002": (
        "Nichols and Holmes (2002). Nonparametric permutation tests for functional "
        "neuroimaging: a primer with examples. Human Brain Mapping 15(1), 1-25."
    ),
    "Smyth 2004": (
        "Smyth (2004). Linear models and empirical Bayes methods for assessing differential "
        "expression in microarray experiments. Statistical Applications in Genetics and "
        "Molecular Biology 3, article 3."
    ),
    "Strohmeier et al. 2011": (
        "Strohmeier, Gramfort, Haueisen, Hämäläinen and Kowalski (2011). M/EEG source "
        "reconstruction based on Gabor thresholding in the source space. NFSI 2011."
    ),
    "Strohmeier et al. 2015": (
        "Strohmeier, Gramfort and Haueisen (2015). MEG/EEG source imaging with a non-convex "
        "penalty in the time-frequency domain. PRNI 2015, 21-24."
    ),
    "Strohmeier et al. 2016": (
        "Strohmeier, Bekhti, Haueisen and Gramfort (2016). The iterative reweighted "
        "mixed-norm estimate for spatio-temporal MEG/EEG source reconstruction. IEEE "
        "Transactions on Medical Imaging 35(10), 2218-2228."
    ),
    "Uutela et al. 1999": (
        "Uutela, Hämäläinen and Somersalo (1999). Visualization of magnetoencephalographic "
        "data using minimum current estimates. NeuroImage 10, 173-180."
    ),
    "Wipf and Nagarajan 2009": (
        "Wipf and Nagarajan (2009). A unified Bayesian framework for MEG/EEG source imaging. "
        "NeuroImage 44(3), 947-966."
    ),
    "Ziskind and Wax 1988": (
        "Ziskind and Wax (1988). Maximum likelihood localization of multiple sources by "
        "alternating projection. IEEE Transactions on Acoustics, Speech, and Signal "
        "Processing 36(10), 1553-1560."
    ),
}
_SBL = "Wipf and Nagarajan 2009"


def cited_in(text: str) -> list[str]:
    """Return the full reference of each paper that a text cites."""
    return [paper for citation, paper in PAPERS.items() if citation in text]


def software_citation(function: str, version: str | None) -> str:
    """Return the parenthesis that names a function, the package's version and MNE-Python."""
    return (
        f"({function} in mne-sparse-inverse {version}, an extension of MNE-Python; "
        "Gramfort, Luessi et al. 2013)"
    )


def published_name(method: str, params: Mapping[str, Any]) -> str:
    """Return the published name, with citations, of a method's estimate under its options."""
    match method, params:
        case "mxne" | "tf_mxne", _:
            return _mixed_norm(params)
        case "sts", _:
            return "space-time sparse reconstruction (STS; Bolstad et al. 2009)"
        case "svb_sccd", {"sparsity": sparsity, "norm": norm}:
            name = "variation-based cortical current density imaging"
            short = "VB-SCCD"
            if sparsity:
                name, short = f"sparse {name}", "SVB-SCCD"
            if norm == "l21":
                short = f"L1,2-{short}"
            return f"{name} ({short}; Ding 2009; Becker et al. 2014)"
        case "sgw_sbl", {"prior": prior}:
            name, short = {
                "sbl": ("sparse Bayesian learning", f"sgw-SBL; {_SBL}"),
                "l2": ("the minimum-norm estimate", "sgw-MNE"),
                "l1": ("the minimum-current estimate", "sgw-MCE"),
            }[prior]
            return f"{name} of spectral graph wavelets ({short}; Mokhtari et al.)"
        case "sbl", _:
            return f"sparse Bayesian learning of single sources ({_SBL})"
        case "patch_sbl", _:
            return f"sparse Bayesian learning ({_SBL}) of patches of several sizes"
        case "fit_dipoles", _:
            return "a joint fit of oriented dipoles and mirrored pairs (Ziskind and Wax 1988)"
    return method


def _mixed_norm(params: Mapping[str, Any]) -> str:
    """Return the name, with citations, of the variant of MxNE that the options select."""
    ending = ""
    scales = params.get("wsize")
    if params.get("l1_ratio"):  # If it is zero, the Gabor dictionary has no effect.
        name, short = "time-frequency mixed-norm", "TF-MxNE"
        papers = ["Strohmeier et al. 2011", "Gramfort, Strohmeier et al. 2013"]
        if scales == "auto" or (isinstance(scales, list | tuple) and len(scales) > 1):
            ending = " with a multi-scale dictionary (Bekhti et al. 2016)"
    elif params.get("norm") == "l1":
        name, short, papers = "minimum-current", "MCE", ["Uutela et al. 1999"]
    else:
        name, short, papers = "mixed-norm", "MxNE", ["Gramfort et al. 2012"]
    if params["n_reweight"]:
        papers.append(f"Strohmeier et al. {2015 if short == 'TF-MxNE' else 2016}")
        name, short = f"iteratively reweighted {name}", f"ir{short}"
    return f"the {name} estimate ({'; '.join([short, *papers])}){ending}"
