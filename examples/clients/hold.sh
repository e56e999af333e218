#!/bin/sh
# Takes one key of a lock, works in steps while it is held, and releases it. Needs curl.
# Usage: hold.sh LOCK KEY STEPS
set -eu
[ $# -eq 3 ] || { echo "usage: $0 LOCK KEY STEPS" >&2; exit 2; }

# call SECONDS METHOD PATH [BODY]
call() {
    if answer=$(curl -sS --fail-with-body --max-time "$1" --unix-socket "${ZKLOCK_SOCKET:-/run/zklock/zklock.sock}" \
        -X "$2" --data-raw "${4:-}" "http://localhost$3"); then return; fi
    printf '%s\n' "$answer" >&2
    return 1
}
field() { printf '%s\n' "$answer" | sed -n "s/.*\"$1\":\"\{0,1\}\([^\",}]*\).*/\1/p"; }
escape() { printf '%s' "$1" | sed 's/[\\"]/\\&/g'; }
now_ms() { awk '{ printf "%.0f", $1 * 1000 }' /proc/uptime; }

call 70 POST /v1/holds "{\"locks\":[{\"name\":\"$(escape "$1")\",\"key\":\"$(escape "$2")\"}],\"timeout\":\"1m\",\"ttl\":\"15s\"}"
hold=/v1/holds/$(field id)
token=$(field token)
trap 'call 2 DELETE "$hold" 2>/dev/null || true' EXIT
trap 'exit 1' INT TERM

for step in $(seq "$3"); do
    # A promise counts from before the request, since the answer may have been slow. The clock's tick is 10 ms.
    asked=$(now_ms)
    call 2 PUT "$hold"
    left=$((asked + $(field validForMs) - $(now_ms) - 10))
    [ "$left" -gt 0 ] || { echo "the promise ran out" >&2; exit 1; }

    # Your work goes here. It is killed at the deadline, and passes the token to whatever it changes.
    timeout -s KILL "$(awk "BEGIN { print $left / 1000 }")" sh -c "sleep 0.1; echo token $token step $step" || exit 1
done
