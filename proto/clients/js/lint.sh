#!/usr/bin/env bash
# Runs Debian's eslint and tsc over the client, its tests and its benchmark.
#
# The packages are unpacked in a cache and not installed: they depend on Debian's Node 18, which also holds Node's
# types, and which would replace Node 20. `--node-path` only unpacks, and prints the NODE_PATH that has node-pg.
set -euo pipefail
cd "$(dirname "$0")"

packages=(eslint node-chalk node-strip-ansi node-text-table node-typescript node-pg)
tools="${XDG_CACHE_HOME:-$HOME/.cache}/windrow/js-tools-$(cksum <<<"${packages[*]}" | cut -d' ' -f1)"
modules="$tools/usr/share/nodejs"

unpack() (
    mkdir -p "$(dirname "$tools")"
    cd "$(mktemp -d "$tools.XXXXXX")"
    trap 'rm -rf "$PWD"' EXIT
    mapfile -t needed < <(
        apt-cache depends --recurse --important "${packages[@]}" | grep -E '^(eslint$|node-|libjs-)' | sort -u
    )
    debian_node=$(apt-cache madison nodejs | awk '/dfsg/ && !found++ { print $3 }')
    if [ "${#needed[@]}" = 0 ] || [ -z "$debian_node" ]; then
        echo "apt does not know Debian's packages; run apt-get update" >&2
        exit 1
    fi
    apt-get download -qq "${needed[@]}" "nodejs=$debian_node"
    for package in *.deb; do dpkg-deb --extract "$package" root; done
    mv --no-target-directory root "$tools"
)
[ -d "$tools" ] || unpack >&2

if [ "${1:-}" = --node-path ]; then
    echo "$modules"
    exit
fi
export NODE_PATH="$modules"
node "$modules/eslint/bin/eslint.js" --no-eslintrc --no-ignore --config .eslintrc.json --max-warnings 0 \
    src test ../../../cluster-tests/bench/results.mjs
node "$modules/typescript/bin/tsc" --project . --typeRoots "$modules/@types"
