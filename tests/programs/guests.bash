# The checks of `run` for programs that fork workers or confine themselves.

check_postgres() {
    local tools as_user=() seconds=5
    tools=$(printf '%s\n' /usr/lib/postgresql/*/bin | tail -n 1)
    # The server refuses to run as root, and its user must be able to read the library.
    cp "$library" library.so
    if [[ $EUID == 0 ]]; then
        as_user=(setpriv --reuid=nobody --regid=nogroup --clear-groups)
        chmod 711 "$work" && chown nobody .
    fi
    local on_our_heap=("${as_user[@]}" env LC_ALL=C LD_PRELOAD="$PWD/library.so")
    "${on_our_heap[@]}" "$tools/initdb" --no-sync -A trust -U test -D data
    RSEQ_ALLOC_STATS=1 "${on_our_heap[@]}" "$tools/postgres" -D data -k "$PWD" -h '' -F \
        -c work_mem=256MB 2>postgres.stderr &
    server=$!
    trap 'kill -INT "$server" 2>/dev/null || true' EXIT
    export PGHOST=$PWD PGUSER=test PGDATABASE=postgres
    eventually "$tools/pg_isready" -q
    preloaded "$tools/pgbench" -q -i -s 2
    preloaded "$tools/pgbench" -c 4 -j 2 -T $seconds | tee pgbench.log
    grep -q 'failed transactions: 0 ' pgbench.log
    sql() { "$tools/psql" -XAtq -v ON_ERROR_STOP=1 -c "$1"; }
    [[ $(sql 'select (select sum(abalance) from pgbench_accounts) = sum(delta) from pgbench_history') == t ]]
    # A worker that has sorted a hundred megabytes is still one thread.
    sql "select count(distinct md5(n::text) || repeat('x', 200)) from generate_series(1, 400000) n;
         select pg_read_file('/proc/self/status')" >sorted
    grep -qx 400000 sorted
    grep -qx $'Threads:\t1' sorted
    kill -INT "$server"
    wait "$server"
    if grep 'terminated by' postgres.stderr; then return 1; fi
    require_table postgres.stderr
}

# Started by root, the workers also drop their privileges.
check_nginx() {
    port=$(free_port)
    chmod 711 "$work"
    mkdir site
    seq 20000 >site/numbers.txt
    cat >nginx.conf <<END
daemon off; worker_processes 2; pid nginx.pid; error_log stderr notice;
events {}
http {
    access_log off; gzip on; gzip_types text/plain;
    $(printf '%s_temp_path temporary; ' client_body proxy fastcgi uwsgi scgi)
    server { listen 127.0.0.1:$port; root site; }
}
END
    LD_PRELOAD=$library RSEQ_ALLOC_STATS=1 /usr/sbin/nginx -p "$PWD" -c nginx.conf -e stderr 2>nginx.stderr &
    server=$!
    trap 'kill "$server" 2>/dev/null || true' EXIT
    local url=http://127.0.0.1:$port/numbers.txt
    workers_started() { (($(grep -c 'start worker process ' nginx.stderr) >= $1)); }
    workers_ended() { (($(grep -c 'exited with code 0' nginx.stderr) >= $1)); }
    load() {
        preloaded wrk -t2 -c32 -d2s --timeout 30s -H 'Accept-Encoding: gzip' "$url" | tee wrk.log
        grep -Eq '^ +[1-9][0-9]* requests in' wrk.log
        if grep -E 'Socket errors|Non-2xx' wrk.log; then return 1; fi
        curl -sf --noproxy '*' --compressed "$url" | cmp - site/numbers.txt
    }
    eventually workers_started 2
    load
    kill -HUP "$server"
    eventually workers_ended 2
    load
    kill -QUIT "$server"
    wait "$server"
    workers_ended 4
    require_table nginx.stderr
}

# Inside the sandbox, a program with a large heap enters a user namespace of its own, which the
# kernel refuses to one that has threads.
check_bubblewrap() {
    PYTHONMALLOC=malloc preloaded bwrap --unshare-all --unshare-user --ro-bind / / --proc /proc /usr/bin/python3 -c '
import ctypes
heap = [bytes(1000) for _ in range(200_000)]
CLONE_NEWUSER = 0x10000000
assert ctypes.CDLL(None).unshare(CLONE_NEWUSER) == 0'
}

# The sandbox shows made-up files in place of the kernel's. The first mount is another group's.
check_cgroup() {
    mkdir -p proc/thread-self other 'all groups/pod/app'
    echo 0::/pod/app >proc/thread-self/cgroup
    printf '%s - cgroup2 none rw\n' "1 0 0:1 /pod/ap $PWD/other rw" "2 0 0:1 / $PWD/all\\040groups rw" \
        >proc/thread-self/mountinfo
    echo $((100 << 20)) >other/memory.max
    echo $((500 << 20)) >'all groups/pod/memory.max'
    echo max >'all groups/pod/app/memory.max'
    served bwrap --unshare-user --ro-bind / / --ro-bind proc /proc --setenv LD_PRELOAD "$library" \
        /usr/bin/python3 -c 'heap = bytearray(32 << 20)'
    grep -Ei 'soft limit 400(\.0)? MiB' stderr
    RSEQ_ALLOC_HARD_LIMIT=90% served bwrap --unshare-user --ro-bind / / --ro-bind proc /proc \
        --setenv LD_PRELOAD "$library" /usr/bin/python3 -c '
heap = bytes(400 << 20)
try:
    bytes(60 << 20)
except MemoryError:
    print("refused")' | grep -x refused
    grep -Ei 'hard limit 450(\.0)? MiB' stderr
}

# Since 3.12, Python warns if it forks in a process that has threads.
check_python_fork() {
    local prefix=$target/python-3.12
    [[ -x $prefix/bin/python3.12 ]] || micromamba create -q -y -p "$prefix" -c conda-forge python=3.12
    PYTHONMALLOC=malloc preloaded "$prefix/bin/python3.12" -W always -c '
import os
heap = [b"x" * (1000 + n % 7) for n in range(500_000)]
for _ in range(3):
    child = os.fork()
    if child == 0:
        os._exit(sum(map(len, [part + b"y" for part in heap[:50_000]])) < 50_000_000)
    assert os.waitpid(child, 0) == (child, 0)'
    if grep Warning stderr; then return 1; fi
}

# Memcheck sees what libc allocates for a thread, and calls it lost if that thread outlives `main`.
check_leaks() {
    local built=$target/programs-default
    if [[ ! -e $work/threaded ]]; then
        (cd "$root" && cargo build -q --lib --target-dir "$built" &&
            rustc --edition 2024 -O -L "$built/debug/deps" "$here/threaded.rs" \
                --extern rseq_alloc="$built/debug/librseq_alloc.rlib" -o "$work/threaded")
    fi
    expected_mode=perthread served valgrind -q --error-exitcode=1 --leak-check=full "$work/threaded"
}

check_java() {
    local home=${JAVA_11:-$target/java-11}
    [[ -x $home/bin/java ]] || micromamba create --quiet --yes -c conda-forge -p "$home" openjdk=11
    "$home/bin/javac" -d . "$here/Spawns.java"
    for _ in {1..5}; do
        preloaded "$home/bin/java" -Djdk.lang.Process.launchMechanism=VFORK Spawns 3000
    done
}
