TOOLS = $(shell e2e/control-plane/build.sh)

.PHONY: run release test test-quick test-flux test-model test-newest test-oldest test-packaging test-traefik test-valkey lint generate cluster bench soak

run: # The quickstart, with no cluster.
	cargo run -- dev examples/quickstart --echo

release: # The fastest build, in target/optimised/keygate. It builds twice, and trains in between.
	e2e/install.sh release
	scripts/release.sh

test: # On a real API server and under Argo CD too. The Go programs are built beside cargo and the first tests.
	e2e/install.sh test
	nice -n 19 e2e/gitops.sh argocd & e2e/run.sh; passed=$$?; wait $$! && exit $$passed

test-quick: # With no cluster, browser or Go build but h2spec's: the unit tests, the counters, the gateway and the import.
	e2e/install.sh quick
	e2e/run.sh '^(?!keygate-e2e/)|/(counters|gateway|import|structure)$$'

test-flux: # The tests under Flux, which takes ten minutes to build.
	e2e/install.sh test
	e2e/gitops.sh flux
	cargo build --workspace --all-targets
	cargo test --workspace --test flux

test-model: # Token counts beside those of llama.cpp, with a model of 270 MB from Hugging Face. It needs micromamba.
	cargo build --workspace --all-targets
	cargo test --workspace --test language-model -- --nocapture

test-newest: # All of `make test` on the newest Kubernetes, which takes ten minutes to build.
	tools="$$(e2e/control-plane/build.sh newest)" && KUBERNETES_TOOLS="$$tools" $(MAKE) test

test-oldest: # The chart's tests on Kubernetes 1.30 with Helm 3. It needs micromamba.
	e2e/install.sh test
	tools="$$(e2e/fetch.sh oldest)" && KUBERNETES_TOOLS="$$tools" e2e/run.sh '/chart$$'

test-packaging: # cargo install from a path, Git and packages, and the image's last stage.
	e2e/install.sh test
	e2e/install.sh release
	cargo test --workspace --locked --test packaging

test-traefik: # The tests behind Traefik. It needs micromamba.
	e2e/install.sh test
	cargo build --workspace --all-targets
	cargo test --workspace --test traefik -- --test-threads=4

test-valkey: # The tests that use Redis, on Valkey. It needs micromamba.
	e2e/install.sh test
	server="$$(e2e/fetch.sh valkey)/valkey-server" && cargo build --workspace --all-targets && export REDIS_SERVER="$$server" && \
	  cargo test --workspace --test counters && cargo test --workspace --test gateway -- limits:: redis sliding:: usage::

lint:
	e2e/install.sh lint
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --test flux --test language-model --test packaging --test traefik --locked -- -D warnings
	shellcheck .ci/run e2e/*.sh e2e/control-plane/*.sh e2e/tests/gateway/*.sh examples/policies/*.sh scripts/*.sh
	"$$(e2e/fetch.sh ruff)" check --no-cache e2e
	"$$(e2e/fetch.sh ruff)" format --no-cache --check e2e
	"$$(e2e/fetch.sh node)/.bin/biome" ci --error-on-warnings
	"$(TOOLS)/helm" lint --strict charts/keygate

generate: # The CRDs' YAML, from the Rust types.
	KEYGATE_GENERATE=1 cargo test --workspace --test generated

cluster: # A real API server with keygate and the quickstart, until Ctrl-C.
	cargo build --workspace --bins
	@exec "$${CARGO_TARGET_DIR:-target}/debug/cluster"

soak: # The model tests, over many more histories.
	KEYGATE_HISTORIES=3000 cargo test --release -p keygate-operator --test model
	KEYGATE_HISTORIES=100 cargo test --workspace --test counters model::

bench: # All of it, or BENCH="data 5" (rounds), "control 1000 10000" (sizes), "limits", "failover", "bodies", "llm", "integration", "policies", "portal", "usage", "billing" or "import".
	e2e/install.sh bench
	cargo build --release --workspace --bins
	ENVOY="$$(e2e/fetch.sh envoy)" "$${CARGO_TARGET_DIR:-target}/release/bench" $(BENCH)
