#!/usr/bin/env bash
# Installs each NAME=VERSION from conda-forge, in a folder of its own, and prints its bin folder.
# Root's go under /opt/varve, where a tenant's user id can run them. Another user's go in their home.
set -euo pipefail
umask 022

shared=/opt/varve
root=$shared
[ "$(id -u)" -eq 0 ] || root="$HOME/.local/share/varve"

for spec in "$@"; do
	if ! [[ "$spec" =~ ^[a-z0-9][a-z0-9_-]*=[0-9][0-9.]*$ ]]; then
		echo "\"$spec\" is not a package with its version: write one such as postgresql=17.10" >&2
		exit 2
	fi
	folder="${spec/=/-}"
	dir="$root/$folder"
	[ ! -e "$shared/$folder/.complete" ] || dir="$shared/$folder"
	if [ ! -e "$dir/.complete" ]; then
		if ! command -v micromamba >/dev/null; then
			echo "Missing: $spec. Install micromamba and put it on PATH, then run make again." >&2
			exit 1
		fi
		mkdir -p "$root"
		(
			flock 9
			[ ! -e "$dir/.complete" ] || exit 0
			echo "Installing $spec in $dir"
			# A package records its folder, so it cannot be made elsewhere and renamed.
			rm -rf "$dir"
			micromamba create -y -q -p "$dir" --override-channels -c conda-forge --always-copy "${spec/=/==}"
			touch "$dir/.complete"
		) 9<"$root" >&2
	fi
	echo "$dir/bin"
done
