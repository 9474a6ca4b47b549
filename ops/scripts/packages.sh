#!/usr/bin/env bash
# Installs those of the named Debian packages whose programs are missing.
set -euo pipefail

present() {
	case "$1" in
	postgresql-15) [ -n "${VARVE_PG_BIN:-}" ] || [ -x /usr/lib/postgresql/15/bin/postgres ] || [ -x /usr/pgsql-15/bin/postgres ] ;;
	postgresql-client-15) command -v psql ;;
	systemd) command -v systemd-analyze ;;
	ansible-core) command -v ansible-playbook ;;
	fuse3) command -v fusermount3 ;;
	*) command -v "$1" ;;
	esac >/dev/null
}

declare -a missing=() as_root=()
for package in "$@"; do
	present "$package" || missing+=("$package")
done
[ "${#missing[@]}" -gt 0 ] || exit 0

[ "$(id -u)" -eq 0 ] || as_root=(sudo -n)
if ! command -v apt-get >/dev/null || ! "${as_root[@]}" true 2>/dev/null; then
	# Endpoints run without FUSE, and say so.
	[ "${missing[*]}" != fuse3 ] || exit 0
	echo "Missing: ${missing[*]}. Install as root, then run make again: apt-get install ${missing[*]}" >&2
	exit 1
fi

echo "Installing ${missing[*]}"
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
