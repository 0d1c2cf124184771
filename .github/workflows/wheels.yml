# Builds the wheels on one machine, and tests each on its own platform. It publishes nothing.
name: Wheels

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    strategy:
      matrix:
        platform: [x86_64, aarch64, macos]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make build/wheels/${{ matrix.platform }}.built
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.platform }}
          path: dist/*.whl

  test:
    needs: build
    runs-on: ${{ matrix.machine }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { platform: x86_64, machine: ubuntu-24.04 }
          - { platform: aarch64, machine: ubuntu-24.04-arm }
          - { platform: macos, machine: macos-15 }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - uses: actions/download-artifact@v4
        with:
          name: ${{ matrix.platform }}
          path: dist
      - name: Install the wheel
        run: python -m pip install "$(ls dist/*.whl)[core-test]"
      - name: Run the demo outside the checkout
        run: release/check_wheel.sh "$(command -v python)"
      - name: Run the kernel tests
        run: python -m pytest -q -n auto tests/kernels tests/test_hard_inputs.py
