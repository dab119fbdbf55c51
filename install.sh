#!/bin/sh
# Builds the C library, and installs it with its header and its pkg-config file.
set -eu

usage() {
    cat <<'TEXT'
usage: install.sh [--prefix DIR] [--libdir DIR] [--accounts]

  --prefix DIR   where to install; /usr/local by default
  --libdir DIR   where the libraries go, within the prefix unless absolute; lib by default
  --accounts     add accounts, which say who holds the memory and cost each call a few instructions

DESTDIR, if set, is put before every path that is written, for making packages.
TEXT
}

fail() {
    echo "install.sh: $1" >&2
    exit 2
}

# Prints a path from the root. A relative one starts from the second argument.
absolute() {
    case $1 in
    /*) printf '%s\n' "$1" ;;
    \~/*) printf '%s\n' "$HOME/${1#??}" ;;
    *) printf '%s\n' "$2/$1" ;;
    esac
}

prefix=${PREFIX:-/usr/local}
libdir=lib
accounts=
while [ $# -gt 0 ]; do
    case $1 in
    --prefix=?*) prefix=${1#*=} ;;
    --libdir=?*) libdir=${1#*=} ;;
    --prefix) [ -n "${2:-}" ] || fail "$1 needs a folder"; prefix=$2; shift ;;
    --libdir) [ -n "${2:-}" ] || fail "$1 needs a folder"; libdir=$2; shift ;;
    --accounts) accounts='--cfg=feature="accounts"' ;;
    -h | --help) usage; exit ;;
    *) usage >&2; exit 2 ;;
    esac
    shift
done
prefix=$(absolute "$prefix" "$PWD")
libdir=$(absolute "$libdir" "$prefix")
stage=${DESTDIR:+$(absolute "$DESTDIR" "$PWD")}
source=$(cd "$(dirname "$0")" && pwd)
CARGO_TARGET_DIR=$(absolute "${CARGO_TARGET_DIR:-$source/target}" "$PWD")
export CARGO_TARGET_DIR

case $(uname -sm) in
    "Linux x86_64" | "Linux aarch64") ;;
    *) fail "the C library is for Linux on x86_64 or aarch64" ;;
esac
command -v cargo >/dev/null || fail "cargo is not on the PATH"
for folder in "$stage$prefix/include" "$stage$libdir" "$stage$libdir/pkgconfig"; do
    { mkdir -p "$folder" && [ -w "$folder" ]; } || fail "cannot write to $folder; choose another --prefix"
done

cd "$source"
# These aliases end in the compiler's options, so that is where a further feature has to go.
cargo preload ${accounts:+"$accounts"}
cargo static-library ${accounts:+"$accounts"}

# Installs standard input by a rename, so that programs which have the old library loaded keep running.
put() {
    cat >"$stage$2.new"
    chmod "$1" "$stage$2.new"
    mv -f "$stage$2.new" "$stage$2"
    echo "installed $stage$2"
}

escaped() { printf '%s\n' "$1" | sed 's/[ #]/\\&/g'; }

built=$CARGO_TARGET_DIR/${CARGO_BUILD_TARGET:+$CARGO_BUILD_TARGET/}release
put 755 "$libdir/librseq_alloc.so" <"$built/librseq_alloc.so"
put 644 "$libdir/librseq_alloc.a" <"$built/librseq_alloc.a"
put 644 "$prefix/include/rseq_alloc.h" <include/rseq_alloc.h
# The linker options keep the allocator in a program whose own code never calls malloc, and give a
# static program the index that the profiler needs for its stacks.
put 644 "$libdir/pkgconfig/rseq-alloc.pc" <<PC
prefix=$(escaped "$prefix")
libdir=$(escaped "$libdir")
includedir=\${prefix}/include

Name: rseq-alloc
Description: A memory allocator with per-CPU caches on restartable sequences
Version: $(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml | head -n 1)
Cflags: -I\${includedir}
Libs: -L\${libdir} -Wl,--push-state,--no-as-needed -lrseq_alloc -Wl,--pop-state
Libs.private: -Wl,--undefined=malloc,--eh-frame-hdr -lpthread -ldl -lrt -lm
PC
