name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  # The lint, the accuracy gate, the manual and the tests.
  ci:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: bash .ci/run

  # The tests on other systems, and with the oldest versions that pyproject.toml allows.
  tests:
    name: ${{ matrix.os }}, Python ${{ matrix.python }}, ${{ matrix.versions }} versions
    runs-on: ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: windows-latest, python: "3.12", versions: newest }
          - { os: macos-latest, python: "3.12", versions: newest }
          - { os: ubuntu-latest, python: "3.11", versions: oldest }
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - uses: pyvista/setup-headless-display-action@v3
        with:
          qt: true
      - name: Pin the oldest versions
        if: matrix.versions == 'oldest'
        run: |
          python .ci/oldest.py > "$RUNNER_TEMP/oldest.txt"
          echo "PIP_CONSTRAINT=$RUNNER_TEMP/oldest.txt" >> "$GITHUB_ENV"
          # Old libraries make calls that their newer dependencies have deprecated.
          echo "PYTEST_ADDOPTS=-W ignore::DeprecationWarning" >> "$GITHUB_ENV"
      - run: python -m pip install ".[test]"
      - run: python -m pytest -n 2 --dist worksteal
