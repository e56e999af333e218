# shellcheck shell=bash disable=SC2034,SC2154 # scripts/test sets `pattern` and reads `failed`
# The stages of scripts/test. Each runs in a shell of its own, and first installs what it alone uses, since a first build
# can outlast the deadline of the test that needs it. Most tests only wait, so many run side by side.

# How a stage ends when no test of its own matches the pattern.
NO_MATCH=99
cluster=e2e/cluster/cluster

e2e_pytest() { env -C e2e "$cache/venv/bin/python" -m pytest -q -p no:cacheprovider -k "${pattern//::/ and }" "$@"; }

# any MARKS PATH...: whether a test there has those marks and matches the pattern. Without a pattern, one must.
any() {
  local code=0
  [[ ! $pattern ]] || e2e_pytest --collect-only -m "$@" >/dev/null || code=$?
  ((code != 5))
}

# begin MARKS PATH...: ends the stage unless it has something to run, and builds the programs.
begin() {
  need_python
  e2e/peers/setup venv
  any "$@" || exit $NO_MATCH
  # One build for programs and unit tests: their dependencies' features differ, so two would compile many crates twice.
  ZKLOCK_BIN=$(scripts/cargo programs --bins --tests)
  export ZKLOCK_BIN
}

# run WORKERS MARKS PATH...: a failure fails the stage at its end, so that the stage's other tests still run.
run() {
  any "${@:2}" || return 0
  e2e_pytest --durations 10 --dist worksteal -n "$1" -m "${@:2}" || failed=1
}

need_zookeeper() {
  need_java
  need_packages curl:curl iproute2:ip jq:jq openssl:openssl
  e2e/peers/setup zookeeper "$@"
}

need_probed() {
  need_go
  env -C e2e "$cache/venv/bin/python" -c 'from harness import probed; probed.program()'
}

need_promtool() {
  ! command -v promtool >/dev/null || return 0
  command -v apt-get >/dev/null || die "promtool is missing: install it from https://prometheus.io/download"
  local package=prometheus
  ((EUID != 0)) || apt-get update -qq
  [[ $(apt-cache policy promtool) != *'Candidate: '[0-9]* ]] || package=promtool # apart since Debian 13
  unpack_program $package promtool
}

need_libraries() {
  local library
  need_zookeeper
  e2e/cluster/setup tools
  for library in scripts/clients/*; do "$library" worker >/dev/null; done
}

# start_cluster [HELM-FLAG...]: in place of any that an earlier stage left.
start_cluster() {
  $cluster down
  $cluster up
  $cluster load
  $cluster install "$@"
}

one_node() {
  need_zookeeper curator
  need_probed
  start_cluster --values e2e/kubernetes/values.yaml
}

# With the chart's defaults. This is also where the least Kubernetes and Helm are tested.
three_nodes() {
  if conda_client >/dev/null; then
    export ZKLOCK_KUBERNETES=${ZKLOCK_KUBERNETES:-1.33}
  else
    say "With no conda client, the least Kubernetes and Helm go untested: install micromamba to test them"
  fi
  NODES=3 start_cluster
}

stage_lint_rust() { scripts/lint rust; }

stage_lint() {
  [[ ! $pattern ]] || exit $NO_MATCH
  scripts/lint
}

stage_unit() {
  scripts/cargo build --bins --tests
  [[ ! $pattern || $(scripts/cargo test --quiet -- --list "$pattern") == *': test'* ]] || exit $NO_MATCH
  scripts/cargo test --quiet -- "$pattern"
}

# model [--ignored]
model() {
  model/cargo test --no-run
  [[ $(model/cargo test --quiet -- --list "$@" "$pattern") == *': test'* ]] || exit $NO_MATCH
  model/cargo test --quiet -- "$@" "$pattern"
}

stage_model() { model; }
stage_slow_model() { model --ignored; }

stage_chart() {
  begin '' chart
  e2e/cluster/setup tools
  run 2 '' chart
}

stage_smoke() {
  begin smoke local
  need_zookeeper
  run 10 smoke local
}

stage_local() {
  begin 'not slow' local interop security
  need_zookeeper curator
  e2e/cluster/setup tools
  need_probed
  need_promtool
  run 10 'not slow' local interop security
}

stage_slow_local() {
  begin slow local interop security
  need_zookeeper older
  e2e/peers/released
  e2e/cluster/setup tools
  run 10 slow local interop security
}

# The local stages run these, and more, on the current server. 3.6 is the oldest that zklock accepts, and 3.8.1 the last
# that tells nothing about a znode that a transaction makes.
stage_versions() {
  local server contract=(
    local/test_{every_mode,keys,lock_delay,read_write,verify_and_revoke,stored_format,define,retire}.py
    local/test_versions.py::test_the_shared_server_has_the_version_that_was_asked_for
    security/test_chroot.py
    'security/test_connections.py::test_a_reconnect_keeps_the_holder_the_queue_and_every_watch[mutual-tls]'
  )
  begin '' "${contract[@]}"
  need_zookeeper older
  for server in 3.6.4 3.8.1; do
    say "ZooKeeper $server"
    ZKLOCK_ZOOKEEPER=$server run 10 '' "${contract[@]}"
  done
}

loop_tests() {
  begin "$1" loops
  need_zookeeper
  e2e/cluster/setup tools
  e2e/cluster/setup registry
  run 4 "$1" loops
}

stage_loops() { loop_tests 'not slow'; }
stage_slow_loops() { loop_tests slow; }

# What keeps both cores busy runs apart from the scenes, whose short leases would lapse for want of them.
client_tests() {
  local scenes=(clients/test_{conformance,calls,naive}.py)
  run 10 "$1" "${scenes[@]}"
  run 2 "$1" "${scenes[@]/#/--ignore=}" clients
}

stage_clients() {
  local library
  begin 'not slow' clients
  need_libraries
  for library in scripts/clients/*; do
    [[ ! $pattern ]] || break
    say "Library: ${library##*/}"
    "$library" test || failed=1
  done
  client_tests 'not slow'
}

stage_slow_clients() {
  begin slow clients
  need_libraries
  e2e/peers/released
  client_tests slow
}

# With nothing else running: a lease at a 4 s timeout has little slack.
fault_tests() {
  begin "$1" faults
  need_zookeeper "${@:2}"
  need_packages nftables:nft
  need_go
  e2e/cluster/setup tools
  run 2 "$1" faults
}

stage_faults() { fault_tests 'not slow'; }
stage_slow_faults() { fault_tests slow curator; }

stage_kubernetes() {
  begin 'not slow and not nodes' kubernetes
  one_node
  run 6 'not slow and not nodes and not disruptive' kubernetes
  run 0 'not slow and not nodes and disruptive' kubernetes
  $cluster down
}

stage_slow_kubernetes() {
  local marks='slow and not nodes'
  begin "$marks" kubernetes
  need_zookeeper older
  e2e/peers/servers mosquitto
  e2e/peers/released
  one_node
  run 6 "$marks and not disruptive" kubernetes
  # A worker starts its cluster in a fixture, which has deadlines of its own.
  ZKLOCK_CLUSTER_PER_WORKER=1 run 3 "$marks and disruptive and not alone" kubernetes --dist loadfile -o timeout_func_only=true
  run 0 "$marks and alone" kubernetes
  $cluster down
}

stage_nodes() {
  begin 'nodes and not slow' kubernetes
  three_nodes
  run 6 'not slow and not disruptive and not nodes' kubernetes/test_failover.py
  run 0 'nodes and not slow' kubernetes
  $cluster down
}

stage_slow_nodes() {
  begin 'nodes and slow' kubernetes
  e2e/peers/servers redis
  e2e/peers/released
  three_nodes
  run 6 'not disruptive and not nodes' kubernetes/test_rollouts.py
  run 0 'nodes and slow' kubernetes
  $cluster down
}
