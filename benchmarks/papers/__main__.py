from ..shared.verdicts import main
from . import __doc__, becker, bekhti, bolstad, mokhtari, strohmeier


def add_options(add):
    add(
        "--quick",
        action="store_true",
        help="only check that they run, on coarse meshes",
    )
    add("--trials", type=int, default=20, help="default: %(default)s")
    add("--jobs", type=int, default=2)


if __name__ == "__main__":
    papers = strohmeier, bekhti, becker, bolstad, mokhtari
    cases = {paper.__name__.split(".")[-1]: paper.reproduce for paper in papers}
    main(__doc__, cases, add_options)
