import gc
import os

# One thread each: the problems are small, and the tests run in parallel.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import matplotlib
import mne
import pytest
from hypothesis import Phase, settings
from scenes import two_points

from benchmarks.shared import workloads
from benchmarks.shared.running import reusing_heads
from mne_sparse_inverse.datasets import template_head

# Shrinking a case that takes a fit each time would take many minutes.
settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("quick")
mne.set_log_level("warning")
matplotlib.rcParams["figure.dpi"] = 50  # a report spends most of its time on the pixels


def pytest_collection_finish():
    gc.freeze()  # else every full collection goes through all the imported modules


@pytest.fixture(scope="session")
def head():
    """MEG and EEG on 516 cortical sources."""
    return template_head("ctf151", "biosemi32", "oct4")


@pytest.fixture(scope="session")
def meg():
    return template_head(spacing="oct5")


@pytest.fixture(scope="session")
def sim(head):
    return two_points(head)


@pytest.fixture(scope="session")
def forwards(head):
    """The head's forward on each kind of source space."""
    volume = template_head("ctf151", "biosemi32", "vol20").forward
    cortex = mne.setup_source_space(
        head.subject, "oct4", subjects_dir=head.subjects_dir, add_dist=False
    )
    deep = mne.setup_volume_source_space(
        head.subject, 10.0, sphere=(0, -0.02, 0, 0.022), subjects_dir=head.subjects_dir
    )
    cloud = {key: cortex[0][key][cortex[0]["vertno"]] for key in ("rr", "nn")}
    spaces = {
        "mixed": cortex + deep,
        "discrete": mne.setup_volume_source_space(pos=cloud),
    }
    return {"surface": head.forward, "volume": volume} | {
        kind: mne.make_forward_solution(head.info, head.trans, src, head.bem, mindist=2)
        for kind, src in spaces.items()
    }


@pytest.fixture(scope="session")
def real():
    if workloads.DATA is None:
        pytest.skip("set MSI_DATA to the folder of the real recording")
    return workloads.real_recording()


@pytest.fixture
def shared():
    """Let a test's fits share their head, as those of a batch do. That saves minutes."""
    with reusing_heads():
        yield


@pytest.fixture
def files(head, sim, tmp_path):
    """The paths of an evoked file with two conditions, a forward and a covariance."""
    paths = [tmp_path / f"test-{kind}.fif" for kind in ("ave", "fwd", "cov")]
    other = two_points(head, seed=1).evoked
    other.comment = "other"
    mne.write_evokeds(paths[0], [sim.evoked, other])
    mne.write_forward_solution(paths[1], head.forward)
    sim.noise_cov.save(paths[2])
    return paths
