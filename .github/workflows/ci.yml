name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install torch without CUDA
        run: |
          python -m venv .venv
          .venv/bin/pip install torch==2.13.0 --index-url https://download.pytorch.org/whl/cpu
      - run: .ci/run

  other-systems:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 40
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # These are `make demo` and `make test`, whose paths do not exist on Windows.
      - name: Demo
        run: |
          python -m pip install --prefer-binary --editable .
          traffic-gym train PaceCar --brief
      - name: Quick tests
        run: |
          python -m pip install --prefer-binary --editable ".[tools,train]" sb3-contrib
          python -m pip install --only-binary libsumo --editable ".[sumo]" || echo "SUMO's tests are skipped."
          python -m pytest --numprocesses 2 --dist worksteal -m "not slow"
