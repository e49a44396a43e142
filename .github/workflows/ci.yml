name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  cpu:
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    strategy:
      matrix:
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: bash .ci/run

  gpu:
    # Set the variable GPU_RUNNER once such a runner exists. It never runs a pull request's code.
    if: vars.GPU_RUNNER == 'true' && github.event_name != 'pull_request'
    runs-on: [self-hosted, linux, gpu]
    timeout-minutes: 240
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Install
        run: |
          docker/install.sh "$PWD" .venv-gpu all,cuda13
          .venv-gpu/bin/pip install --group test --group torch
      - run: .venv-gpu/bin/gpurandla selftest --device cuda
      - run: .venv-gpu/bin/python -m pytest --device cuda
      - name: Install the peers
        continue-on-error: true # the benchmark then reports them as missing
        run: .venv-gpu/bin/pip install --group bench-gpu
      - name: Restore the last good benchmark
        uses: actions/cache@v4
        with:
          path: bench/results/latest.json
          key: bench-${{ runner.name }}-${{ github.run_id }}
          restore-keys: bench-${{ runner.name }}-
      - name: Benchmark
        run: |
          compare=()
          if [ -f bench/results/latest.json ]; then compare=(--compare bench/results/latest.json); fi
          .venv-gpu/bin/python -m bench --device cuda "${compare[@]}"
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: benchmark
          path: bench/results/latest.json
