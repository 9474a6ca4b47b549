#!/usr/bin/env bash
# Starts a cluster, loads pgbench data, branches it, and relocates it under load.
set -euo pipefail
PATH="$(cd "$(dirname "$0")/../.." && pwd)/bin:${VARVE_PG_BIN:+$VARVE_PG_BIN:}/usr/lib/postgresql/15/bin:/usr/pgsql-15/bin:$PATH"

say() { printf '\n== %s\n' "$*"; }
ask() { varve psql "$1" -- -XqAt -v ON_ERROR_STOP=1 -c "$2"; }
expect() {
	[ "$2" = "$3" ] || { echo "FAILED: $1: got $2, want $3" >&2; exit 1; }
	echo "ok: $1 ($2)"
}
# on BRANCH PROGRAM ARGS... runs a PostgreSQL program with the password kept out of its arguments.
on() {
	local url
	url=$(varve endpoint start "$1" 2>/dev/null)
	[[ $url =~ ://([^:]+):([^@]+)@([^:]+):([0-9]+)/ ]]
	PGUSER=${BASH_REMATCH[1]} PGPASSWORD=${BASH_REMATCH[2]} PGHOST=${BASH_REMATCH[3]} PGPORT=${BASH_REMATCH[4]} PGDATABASE=postgres "${@:2}"
}

say "Start a cluster"
varve up --detach

# A tenant of an earlier run may hold the user's data by now, so take a new name.
tenant=demo
for ((n = 2; ; n++)); do
	varve tenant show "$tenant" >/dev/null 2>&1 || break
	tenant=demo$n
done

say "Create tenant $tenant, and load pgbench data"
varve tenant create "$tenant"
varve endpoint start "$tenant/main" >/dev/null
on "$tenant/main" pgbench --initialize --quiet --scale=5

say "Branch it, and delete half of the branch's accounts"
varve branch create "$tenant/experiment"
ask "$tenant/experiment" 'DELETE FROM pgbench_accounts WHERE aid % 2 = 0'

say "Move it to another pageserver while pgbench writes"
varve endpoint stop "$tenant/main" # It starts again with no page of its own.
varve endpoint start "$tenant/main" >/dev/null
report=$(mktemp)
trap 'rm -f "$report"' EXIT
on "$tenant/main" pgbench --no-vacuum --client=4 --time=10 >"$report" &
load=$!
sleep 2
from=$(varve tenant show "$tenant" | awk 'END { print $3 }')
to=$(varve pageserver list | awk -v from="$from" 'NR > 1 && $1 != from { print $1; exit }')
varve relocate "$tenant" --to "$to"
wait "$load"
grep -E 'processed|failed|tps' "$report"

say "Restart both branches from storage, and check them"
varve endpoint stop "$tenant/main"
varve endpoint stop "$tenant/experiment"
expect "it is on the new pageserver" "$(varve tenant show "$tenant" | awk 'END { print $3 }')" "$to"
expect "main has every commit" "$(ask "$tenant/main" 'SELECT count(*) FROM pgbench_history')" "$(awk '/actually processed/ { print $NF }' "$report")"
expect "main's balances add up" "$(ask "$tenant/main" 'SELECT sum(abalance) FROM pgbench_accounts')" "$(ask "$tenant/main" 'SELECT sum(delta) FROM pgbench_history')"
expect "main kept all its accounts" "$(ask "$tenant/main" 'SELECT count(*) FROM pgbench_accounts')" 500000
expect "the branch has half of them" "$(ask "$tenant/experiment" 'SELECT count(*) FROM pgbench_accounts')" 250000
expect "the branch has none of main's later commits" "$(ask "$tenant/experiment" 'SELECT count(*) FROM pgbench_history')" 0
for branch in main experiment; do
	on "$tenant/$branch" pg_amcheck --install-missing --heapallindexed
	echo "ok: pg_amcheck is clean on $branch"
done

say "The cluster is still running"
varve status | sed '/^$/,$d'
for branch in main experiment; do
	echo "$tenant/$branch  $(varve endpoint start "$tenant/$branch" 2>/dev/null)"
done
printf '\nTry "bin/varve psql %s/main". Stop it with "bin/varve down".\n' "$tenant"
