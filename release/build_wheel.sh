#!/usr/bin/env bash
# Builds the wheel of one platform into dist/: x86_64, aarch64 or macos. `make wheels` runs it.
#
# Zig's Clang brings the headers of an old glibc and of macOS, and links its C++ library statically.
# So one Linux machine builds every wheel, with no container.
set -euo pipefail
platform=$1 work=$PWD/build/wheels/$1

case $platform in
x86_64 | aarch64)
    target=$platform-linux-gnu.2.28 system=Linux processor=$platform tag=manylinux_2_28_$platform ;;
macos)
    target=aarch64-macos.11.0 system=Darwin processor=arm64 tag=macosx_11_0_arm64 ;;
*)
    echo "The platform must be x86_64, aarch64 or macos, but is '$platform'." >&2 && exit 2 ;;
esac

rm -rf "$work" dist/*"$tag".whl
mkdir -p "$work" dist
printf '#!/bin/sh\nexec "%s" -m ziglang c++ -target %s -g0 -s "$@"\n' \
    "$(command -v python)" "$target" >"$work/c++"
chmod +x "$work/c++"

# The wheel is made from a source archive, as pip makes it. The host's `strip` cannot read it.
CXX=$work/c++ EMJAX_STRICT=1 EMJAX_SETS=all \
    CMAKE_ARGS="-DCMAKE_SYSTEM_NAME=$system -DCMAKE_SYSTEM_PROCESSOR=$processor \
        -DCMAKE_INSTALL_NAME_TOOL=true" \
    uv build --out-dir "$work" -C install.strip=false >"$work/log" 2>&1 ||
    { tail -n 40 "$work/log" >&2 && exit 1; }
wheel=$work/$(wheel tags --remove --platform-tag "$tag" "$work"/*.whl)

if [[ $system == Linux ]]; then
    # auditwheel names the oldest glibc that would do, or plain "linux" if the wheel needs more.
    verdict=$(auditwheel show --json "$wheel" 2>/dev/null | grep '"overall_tag"')
    echo "$verdict"
    [[ $verdict =~ manylinux_2_([0-9]+)_$platform ]] || exit 1
    ((BASH_REMATCH[1] <= 28))
fi
cp "$wheel" dist
