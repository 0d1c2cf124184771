#!/usr/bin/env bash
# Makes build/arm/python, which runs Debian's Python for ARM64 under qemu. It needs Debian 12 and
# its package qemu-user, and changes nothing outside build/arm.
# It imports packages from $ARM_SITE, or else from build/arm/site.
set -euo pipefail
arm=$PWD/build/arm
command -v qemu-aarch64 >/dev/null ||
    { echo "qemu-aarch64 is missing. Install Debian's qemu-user." >&2 && exit 1; }

rm -rf "$arm/apt" "$arm/root"
mkdir -p "$arm"/apt/{lists,archives}/partial "$arm/root"
touch "$arm/apt/status"
apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
    -o APT::Sandbox::User="$(id -un)" -o Dir::State::Lists="$arm/apt/lists"
    -o Dir::State::Status="$arm/apt/status" -o Dir::Cache="$arm/apt")
"${apt[@]}" update
"${apt[@]}" install --download-only --no-install-recommends -y python3.11 libstdc++6
for package in "$arm"/apt/archives/*.deb; do dpkg -x "$package" "$arm/root"; done
rm -rf "$arm/apt"

# Python takes this script for its executable, so a test's subprocess is emulated too.
cat >"$arm/python" <<END
#!/bin/sh
export PYTHONHOME="$arm/root/usr" PYTHONPATH="\${ARM_SITE:-$arm/site}" PYTHONDONTWRITEBYTECODE=
exec "$(command -v qemu-aarch64)" -cpu neoverse-n1 -L "$arm/root" -0 "$arm/python" \\
    "$arm/root/usr/bin/python3.11" "\$@"
END
chmod +x "$arm/python"
