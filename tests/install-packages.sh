#!/bin/sh
# Installs the Debian packages named in a file, or says which are missing and how to get them.
# Tests whose tool is missing are skipped, except in CI, where they fail.
set -eu

give_up() {
    echo "$1" >&2
    [ -z "${CI:-}" ] || exit 1
    echo "The tests that need them will be skipped." >&2
    exit 0
}

wanted=$(sed 's/#.*//' "$1" | xargs)
command -v dpkg-query >/dev/null || give_up "This is not Debian. Install the equivalents of: $wanted"

missing=
for package in $wanted; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
        missing="$missing $package"
done
[ -n "$missing" ] || exit 0

sudo=
if [ "$(id -u)" != 0 ]; then
    sudo -n true 2>/dev/null || give_up "Missing packages. Run: sudo apt-get install$missing"
    sudo=sudo
fi
echo "Installing$missing"
# shellcheck disable=SC2086 # the list is meant to be split
$sudo apt-get update -qq && $sudo env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq -y --no-install-recommends $missing >/dev/null ||
    give_up "Could not install:$missing"
