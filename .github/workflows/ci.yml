name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  nox:
    name: ${{ matrix.session }} on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest]
        session: [lint, types, docs, packaging, tests-3.11, tests-3.13]
        include:
          - { os: macos-latest, session: tests-3.13 }
          - { os: macos-latest, session: packaging }
          - { os: windows-latest, session: tests-3.13 }
          - { os: windows-latest, session: packaging }
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.11
            3.13
      - run: pip install nox uv
      - run: nox --error-on-missing-interpreters --sessions ${{ matrix.session }}
