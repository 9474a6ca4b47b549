#!/usr/bin/env bash
# Packs the programs in bin/ as a tarball and a .deb, in the given folder.
set -euo pipefail
umask 022
mkdir -p "$1"
out=$(cd "$1" && pwd)
cd "$(dirname "$0")/../.."

if ! command -v dpkg-deb >/dev/null; then
	echo "Missing: dpkg-deb, which builds the .deb. Install dpkg, then run make again." >&2
	exit 1
fi
version=$(bin/varve version | awk '$1 == "Version" { print $2 }')
arch=$(go env GOARCH)
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

# fill PROGRAMS DOCS copies what both packages hold.
fill() {
	install -D -m 755 -t "$1" bin/varve bin/varve-temporal
	mkdir -p "$2/deploy"
	cp -r README.md LICENSE docs "$2"
	tar -C ops/deploy -c --exclude='*.go' --exclude=./debian --exclude=./docker . | tar -C "$2/deploy" -x
	chmod -R u+w,go=rX "$2"
}

name=varve-$version-linux-$arch
fill "$stage/$name/bin" "$stage/$name"
tar -C "$stage" -c --owner=0 --group=0 --numeric-owner "$name" | gzip -1 >"$out/$name.tar.gz"

deb=$stage/deb
fill "$deb/usr/bin" "$deb/usr/share/doc/varve"
install -D -m 644 -t "$deb/lib/systemd/system" ops/deploy/systemd/*.service
install -d "$deb/etc/varve"
size=$(du -sk "$deb" | cut -f1)
install -D -m 755 -t "$deb/DEBIAN" ops/deploy/debian/postinst
sed "s/@VERSION@/$version/; s/@ARCH@/$arch/; s/@SIZE@/$size/" ops/deploy/debian/control >"$deb/DEBIAN/control"
dpkg-deb --root-owner-group -Zgzip -z1 --build "$deb" "$out/varve_${version}_$arch.deb" >/dev/null

cd "$out"
sha256sum "$name.tar.gz" "varve_${version}_$arch.deb" | tee SHA256SUMS
