# The checks of `run` for programs that have, or could reach, a `malloc` other than ours.

# `cargo test` runs the same program on a library without the profiler.
check_exports() {
    local exports
    mapfile -t exports < <(nm -D --defined-only "$library" | awk '$2 == "T" { print $3 }')
    [[ -e $work/own_heap ]] || rustc --edition 2024 "$root/tests/fixtures/own_heap.rs" -o "$work/own_heap"
    for heap in pool wrapper; do
        RSEQ_ALLOC_PROFILE=exit.pb.gz preloaded "$work/own_heap" "$library" $heap "${exports[@]}"
    done
}

check_ctypes() {
    preloaded /usr/bin/python3 -c '
import ctypes
libc = ctypes.CDLL("libc.so.6")
libc.strdup.restype = ctypes.c_void_p
libc.free(ctypes.c_void_p(libc.strdup(b"text")))'
}

# Chromium has PartitionAlloc, and its X11 libraries call `reallocarray`. The page's script names the window.
check_chromium() {
    local flags=(--disable-gpu --disable-quic --no-first-run --disable-background-networking
        --disable-component-update --disable-sync --no-proxy-server --host-resolver-rules='MAP * ~NOTFOUND'
        --password-store=basic --user-data-dir="$PWD/profile")
    # It refuses to start as root otherwise.
    [[ $EUID != 0 ]] || flags+=(--no-sandbox)
    echo '<script>document.title = "sum " + [...Array(1000).keys()].reduce((a, b) => a + b)</script>' >page.html
    Xvfb -displayfd 3 -nolisten tcp 3>display &
    screen=$! browser=
    trap 'kill $browser $screen 2>/dev/null || true; wait' EXIT
    eventually test -s display
    export DISPLAY=:$(<display) HOME=$PWD DBUS_SESSION_BUS_ADDRESS=disabled: DBUS_SYSTEM_BUS_ADDRESS=disabled:
    LD_PRELOAD=$library chromium "${flags[@]}" "file://$PWD/page.html" 2>stderr &
    browser=$!
    has_window_or_has_ended() { xwininfo -root -tree | grep '"sum 499500' || ! kill -0 "$browser"; }
    eventually has_window_or_has_ended
    if grep rseq-alloc: stderr; then return 1; fi
    grep -q -F "$library" "/proc/$browser/maps"
}

# BoringSSL frees through `sdallocx` if any library has it, and Memcheck replaces only `malloc` and `free`.
check_boringssl() {
    preloaded bssl-tool genrsa -bits 1024 >key
    grep 'END RSA PRIVATE KEY' key
    LD_PRELOAD=$library valgrind -q --error-exitcode=1 bssl-tool genrsa -bits 1024 >key
    grep 'END RSA PRIVATE KEY' key
}
