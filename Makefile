# Each target installs what it needs. docs/development.md describes them.

# The last line of `make cluster` is for `eval`, so make must print nothing after it. Under -C, make 4.3 says "Leaving
# directory" all the same: there the line is left open, and takes those words as a comment.
MAKEFLAGS += --no-print-directory
end_of_line = $(if $(findstring w,$(firstword -$(MAKEFLAGS))), \043 ,\n)

.PHONY: help demo demo-local check test test-all lint soak bench cluster cluster-down images

help:
	@sed -n 's/^\([a-z-]*\):.*## /make \1\t/p' Makefile | expand -t 20

demo: ## Show a failover on a throwaway Kubernetes, or locally where pods cannot run
	@scripts/demo

demo-local: ## Show a failover with a local ZooKeeper and three sidecars, without root
	@scripts/demo-local

check: ## After each edit: the Rust linters and tests, the chart and a smoke set, without root [PATTERN=part_of_a_name]
	@scripts/test check $(STAGES)

test: ## Every linter, and something of each feature on real ZooKeeper and Kubernetes [STAGES="unit local"] [PATTERN=...]
	@scripts/test test $(STAGES)

test-all: ## Every test [STAGES=...] [PATTERN=...]
	@scripts/test test-all $(STAGES)

lint: ## Lint only
	@scripts/lint

soak: ## Mix faults from a seed, and simulate a million schedules [SEED=N] [DURATION=10m]
	@scripts/soak

bench: ## Measure zklock beside Curator, Kazoo and Kubernetes Leases
	@e2e/bench/run

cluster: ## Leave a throwaway cluster running with the chart installed: eval "$(make cluster | tail -n 1)" [NODES=3]
	@e2e/cluster/cluster up
	@e2e/cluster/cluster load
	@e2e/cluster/cluster install
	@line=$$(e2e/cluster/cluster env) && printf '%s$(end_of_line)' "$$line"

cluster-down: ## Remove that cluster
	@e2e/cluster/cluster down

images: ## Build the images and push them: REGISTRY=registry.example.com/team [TAG=...] [ENGINE=podman]
	@scripts/images
