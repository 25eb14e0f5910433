# The tests on both engines. This workflow has not been run on GitHub yet.
name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]
        engine: [embedded, cmdstan]
    env:
      CMDSTAN_VERSION: 2.36.0
      GEOSTANPY_ENGINE: ${{ matrix.engine }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - if: matrix.engine == 'cmdstan'
        uses: actions/cache@v4
        with:
          path: ~/.cmdstan
          key: cmdstan-${{ runner.os }}-${{ env.CMDSTAN_VERSION }}
      - if: matrix.engine == 'cmdstan'
        name: Install CmdStan
        run: |
          python -m pip install cmdstanpy
          python -m cmdstanpy.install_cmdstan --version "$CMDSTAN_VERSION" --cores 2
      - run: bash .ci/run

  lower-bounds:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python scripts/check_install.py lowest
