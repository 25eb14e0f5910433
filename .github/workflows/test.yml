# The tests on both engines, with the oldest and the newest CmdStan. This workflow has not been run on GitHub yet.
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
        cmdstan: ["2.36.0"]
        include:
          - { python: "3.13", engine: cmdstan, cmdstan: newest }
    env:
      CMDSTAN_VERSION: ${{ matrix.cmdstan }}
      GEOSTANPY_ENGINE: ${{ matrix.engine }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - if: matrix.engine == 'cmdstan' && matrix.cmdstan != 'newest'
        uses: actions/cache@v4
        with:
          path: ~/.cmdstan
          key: cmdstan-${{ runner.os }}-${{ env.CMDSTAN_VERSION }}
      - if: matrix.engine == 'cmdstan'
        name: Install CmdStan
        run: |
          python -m pip install cmdstanpy
          if [ "$CMDSTAN_VERSION" = newest ]; then
            python -m cmdstanpy.install_cmdstan --cores 2
          else
            python -m cmdstanpy.install_cmdstan --version "$CMDSTAN_VERSION" --cores 2
          fi
      - run: bash .ci/run

  lower-bounds:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python scripts/check_install.py lowest
