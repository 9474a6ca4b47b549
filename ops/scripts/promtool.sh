#!/usr/bin/env bash
# Puts promtool at the given path. It is unpacked from Debian's package, because
# installing that would also start a Prometheus server.
set -euo pipefail

mkdir -p "$(dirname "$1")"
if installed=$(command -v promtool); then
	ln -sf "$installed" "$1"
	exit 0
fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
chmod 777 "$scratch" # apt downloads as a user of its own.

download() {
	# Since Debian 13 it has a package of its own.
	local package=prometheus
	[ -z "$(apt-cache madison promtool)" ] || package=promtool
	(cd "$scratch" && apt-get download -qq "$package")
}

if ! download 2>/dev/null; then
	declare -a as_root=()
	[ "$(id -u)" -eq 0 ] || as_root=(sudo -n)
	if ! "${as_root[@]}" apt-get update -qq || ! download; then
		echo "Missing: promtool. Put Prometheus's promtool on PATH, then run make again." >&2
		exit 1
	fi
fi
dpkg-deb --fsys-tarfile "$scratch"/*.deb | tar -xC "$scratch" ./usr/bin/promtool
install "$scratch/usr/bin/promtool" "$1"
