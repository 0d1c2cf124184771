PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BUILD ?= build-dir=$(VENV)/build
PASSES := emjax/_kernels/native
NATIVE := $(wildcard $(PASSES)/*/*.cc $(PASSES)/*/*.h)
PACKAGE := pyproject.toml CMakeLists.txt $(NATIVE) $(shell find emjax -name '*.py')
RACES := tests/kernels/native/races.cc
XLA_INCLUDE = $(shell $(BIN)/python -c "import jax.ffi; print(jax.ffi.include_dir())")
QUICK := -m pytest -q -n 2 --dist loadfile -m "not slow"
# Where there is an NVIDIA GPU, JAX gets its plugin. JAX='jax[tpu]' or JAX=jax chooses another.
JAX ?= $(shell nvidia-smi -L 2>/dev/null | grep -q '^GPU' && echo 'jax[cuda12]' || echo jax)
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: demo test test-all test-optimized test-arrays test-oldest test-newest test-sanitized
.PHONY: test-threads test-as-accelerator lint notebooks docs bench gpu-report passes-from-wheel
.PHONY: wheels test-arm test-compilers test-sklearn lint-workflow figures

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/python $(QUICK) $(ARGS)

test-all: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile $(ARGS)

# Enough to reach every pass over the rows, and each part of JAX that emjax leans on.
FITS := tests/inputs tests/engine/test_restarts.py $(wildcard tests/kernels/*.py) \
	tests/kmeans/test_lloyd.py tests/mixture/test_gaussian.py
CORE := tests/kernels/native/test_calls.py tests/engine/test_solvers.py $(FITS) \
	-k 'not bits_of_every_pass'
FLOAT32 := tests/test_hard_inputs.py tests/kernels/test_nearest.py

# With the compiler's settings that users have. `test-sanitized` reuses the programs.
OPTIMIZED := EMJAX_TEST_OPTIMIZED=1 JAX_COMPILATION_CACHE_DIR=build/programs \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0
test-optimized: $(VENV)/.test
	rm -rf build/programs
	$(OPTIMIZED) $(BIN)/python $(QUICK) -m "" --dist load $(or $(ARGS),tests/kernels/native $(FLOAT32))

test-arrays: $(VENV)/.test
	EMJAX_KERNELS=jax $(BIN)/python $(QUICK) $(FITS)
	EMJAX_KERNELS=jax EMJAX_TEST_OPTIMIZED=1 $(BIN)/python $(QUICK) $(FLOAT32)

test-as-accelerator: $(VENV)/.test
	EMJAX_TEST_AS_ACCELERATOR=1 $(BIN)/python $(QUICK) $(ARGS)

# scikit-learn's own tests, in one process, with emjax's estimators in the place of its own.
test-sklearn: $(VENV)/.test
	$(BIN)/python -m pytest -q -p tests.estimators.upstream \
		--pyargs sklearn.cluster.tests sklearn.mixture.tests $(ARGS)

# One wheel, beside the lowest versions that pyproject.toml allows, and beside the highest. The
# newest JAX needs a newer Python.
NEWEST ?= $(shell pyenv prefix 3.13 2>/dev/null || echo 3.13)
test-oldest: VERSIONS = --python $(BIN)/python
test-oldest: RESOLUTION = lowest-direct
test-newest: VERSIONS = --python $(NEWEST)
test-newest: RESOLUTION = highest
test-oldest test-newest: test-%: build/wheel
	$(BIN)/uv venv -q --clear $(VERSIONS) .venv-$*
	$(BIN)/uv pip install -q --python .venv-$* --compile-bytecode --resolution $(RESOLUTION) \
		-r pyproject.toml --extra core-test build/wheel/*.whl
	.venv-$*/bin/python -P -c "import emjax, jax; print('JAX', jax.__version__); \
		assert emjax.kernels() != 'jax'"
	.venv-$*/bin/python examples/demo.py
	.venv-$*/bin/python $(QUICK) $(or $(ARGS),$(CORE))

# Built from a source archive, as pip builds it for a user.
build/wheel: $(PACKAGE) | $(VENV)/tools
	$(BIN)/uv build -q --clear --out-dir $@
	touch $@

# The kernel tests, on a library built with GCC's sanitizers. On the path, it comes before the
# installed one. A failed allocation is one of the tests, and Python itself never frees everything.
# It is built for one instruction set: the widest here, or for example SET=baseline.
SANITIZED := build/sanitized
SET ?= $(shell $(BIN)/python -c "import emjax; print(emjax.kernels()[8:-1])")
test-sanitized: $(VENV)/.test
	cmake -S . -B $(SANITIZED) -G Ninja -DCMAKE_CXX_COMPILER=g++ -DCMAKE_CXX_FLAGS=-O1 \
		-DEMJAX_SANITIZE=address,undefined -DXLA_INCLUDE=$(XLA_INCLUDE)
	cmake --build $(SANITIZED) -j 2 --target emjax_$(SET)
	rm -rf $(SANITIZED)/emjax
	install -D -t $(SANITIZED)/emjax/_kernels/native $(SANITIZED)/libemjax_$(SET).so
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 PYTHONPATH=$(SANITIZED) \
		$(OPTIMIZED) $(BIN)/python -m pytest -q -n 2 --capture=sys tests/kernels/native \
		tests/test_package.py::test_the_native_passes_load_unless_they_are_turned_off $(ARGS)

# The passes whose threads share state, under ThreadSanitizer. It needs only g++. The sanitizer
# cannot start if Linux randomises addresses widely, so that is turned off where it is allowed.
THREADED := $(RACES) $(addprefix emjax/_kernels/native/, trees/spanning_tree.cc trees/ward.cc \
	centers/nearest_center.cc neighbors/nearest_neighbors.cc neighbors/dbscan.cc \
	neighbors/approximate_neighbors.cc graphs/adjacency.cc graphs/leiden.cc \
	runtime/call.cc runtime/input_check.cc runtime/thread_pool.cc runtime/watch.cc)
TSAN := g++ -std=c++17 -O1 -g1 -fsanitize=thread -pthread -Wall -Wextra -Wno-psabi
test-threads:
	$(MAKE) -j 2 build/threads/races
	TSAN_OPTIONS=halt_on_error=1 timeout 600 $$(setarch -R true && echo setarch -R) build/threads/races

build/threads/races: $(THREADED:%.cc=build/threads/%.o)
	$(TSAN) $^ -o $@

build/threads/%.o: %.cc $(filter %.h,$(NATIVE))
	mkdir -p $(@D)
	$(TSAN) -I emjax/_kernels/native -c $< -o $@

# A wheel for each platform, in dist/. Those for Linux are installed elsewhere, and run the demo.
wheels: $(addprefix build/wheels/,x86_64.built aarch64.built macos.built) build/arm/python
	place=$$(mktemp -d) && trap 'rm -rf $$place' EXIT && \
		uv venv -q --python $(BIN)/python $$place/x86 && \
		uv pip install -q --python $$place/x86 --no-build "$$(ls dist/*x86_64.whl)[demo]" && \
		release/check_wheel.sh $$place/x86/bin/python && \
		$(ARM_INSTALL) --target $$place/arm "$$(ls dist/*aarch64.whl)[demo]" && \
		ARM_SITE=$$place/arm release/check_wheel.sh $(abspath build/arm/python) emulated

build/wheels/%.built: $(PACKAGE) release/build_wheel.sh .venv-release/.ready
	PATH="$(abspath .venv-release/bin):$$PATH" release/build_wheel.sh $*
	touch $@

.venv-release/.ready: pyproject.toml | $(VENV)/tools
	uv venv -q --clear --python $(BIN)/python .venv-release
	uv pip install -q --python .venv-release --group release
	touch $@

# The kernel tests on the NEON build. Emulation is some twenty times slower, and times nothing.
ARM_INSTALL := uv pip install -q --python $(BIN)/python --no-build --python-version 3.11 \
	--python-platform aarch64-manylinux_2_28
test-arm: build/wheels/aarch64.built build/arm/python
	rm -rf build/arm/site
	$(ARM_INSTALL) --target build/arm/site "$$(ls dist/*aarch64.whl)[core-test]"
	build/arm/python $(QUICK) --dist load --timeout 3600 $(or $(ARGS),tests/kernels/native) \
		tests/test_package.py::test_the_native_passes_load_unless_they_are_turned_off

build/arm/python: release/arm_python.sh
	release/arm_python.sh

# The passes must compile without a warning by the newest GCC too, and by Clang. SETS=all is thorough.
SETS ?= native
test-compilers: build/tools/.ready $(VENV)/.lint
	for compiler in g++ clang++; do \
		build/tools/bin/$$compiler --version | head -n 1 && \
		cmake -S . -B build/by-$$compiler -G Ninja -DCMAKE_BUILD_TYPE=Release -DEMJAX_WERROR=ON \
			-DCMAKE_CXX_COMPILER=$(abspath build/tools/bin)/$$compiler -DEMJAX_SETS=$(SETS) \
			-DXLA_INCLUDE=$(XLA_INCLUDE) --log-level=WARNING && \
		cmake --build build/by-$$compiler -j 2 -- --quiet -k 0 || exit 1; \
	done

lint-workflow: build/tools/.ready
	build/tools/bin/actionlint -shellcheck build/tools/bin/shellcheck .github/workflows/*.yml
	build/tools/bin/shellcheck .ci/run release/*.sh

# Debian's compilers are old, and it has no actionlint.
build/tools/.ready:
	micromamba create -q -y -p $(abspath $(@D)) -c conda-forge 'gxx=16' 'clangxx=22' \
		actionlint shellcheck
	touch $@

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE) $(RACES)
	ls -S $(filter %.cc,$(NATIVE)) $(RACES) | xargs -P 2 -n 1 sh -c '$(BIN)/clang-tidy --quiet $$0 -- \
		-std=c++17 -march=native -Wall -Wextra -I emjax/_kernels/native -isystem $(XLA_INCLUDE)'

# ARGS=--inplace keeps the outputs. Most of the time is compilation, so it is not optimised.
notebooks: $(VENV)/.notebooks
	ls notebooks/*.ipynb | JAX_DISABLE_MOST_OPTIMIZATIONS=1 \
		XLA_FLAGS=--xla_cpu_parallel_codegen_split_count=1 \
		xargs -P 2 -n 1 jupyter execute --timeout 240 $(ARGS)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	$(BIN)/python -m bench $(ARGS)

# Measures the tables that are not from this code yet, and rewrites the manual's figures.
figures: $(VENV)/.bench
	$(BIN)/python -m bench.record $(ARGS)
	$(BIN)/python -m bench.publish

# XLA's GPU compiler needs no GPU, but 6 GB of libraries.
gpu-report: .venv-gpu/.ready
	JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 TF_CPP_MIN_LOG_LEVEL=2 EMJAX_KERNELS=jax \
		.venv-gpu/bin/python -m bench.gpu $(ARGS)

.venv-gpu/.ready: pyproject.toml | $(VENV)/tools
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv-gpu
	$(BIN)/uv pip install -q --python .venv-gpu --compile-bytecode -r pyproject.toml \
		'jax[cuda12]==0.10.2'
	touch $@

# The build tools live in the environment, so that a build compiles only what has changed.
$(VENV)/tools:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q scikit-build-core cmake ninja jaxlib uv
	touch $@

# Takes the native passes from the wheel, so that with BUILD=wheel.cmake=false they are built once.
passes-from-wheel: build/wheel
	$(BIN)/python -m zipfile -e build/wheel/*.whl build/unpacked
	install -D -t $$($(BIN)/python -c "import site; print(site.getsitepackages()[0])")/$(PASSES) \
		build/unpacked/$(PASSES)/*.so

# One stamp for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml CMakeLists.txt $(NATIVE) | $(VENV)/tools
	$(BIN)/python -m pip install -q --no-build-isolation --config-settings $(BUILD) \
		-e ".[$*]" "$(JAX)"
	touch $@
