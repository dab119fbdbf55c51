//! Unmodified programs, run with an allocator in `LD_PRELOAD`.

use std::net::TcpListener;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use catalog::figures::{Figures, PEAK_MIB, RESULT};

use crate::build;
use crate::process::{Process, clean_command};

pub struct Program {
    pub name: &'static str,
    pub about: &'static str,
    pub executable: &'static str,
    /// Takes the executable's command, with the allocator already in its environment.
    pub run: fn(Command, Duration) -> Result<Figures>,
}

pub static PROGRAMS: &[Program] = &[
    Program {
        name: "redis",
        about: "redis-server under redis-benchmark on loopback",
        executable: "redis-server",
        run: redis,
    },
    Program {
        name: "python",
        about: "CPython with PYTHONMALLOC=malloc",
        executable: "/usr/bin/python3",
        run: python,
    },
    Program { name: "cxx", about: "g++ -O2 on standard containers", executable: "g++", run: compile },
];

fn figures(elapsed: Duration, peak_mib: f64) -> Figures {
    let millis = elapsed.as_secs_f64() * 1e3;
    Figures::from([(RESULT.into(), millis), (PEAK_MIB.into(), peak_mib)])
}

/// Times `command` on a file from the `programs` directory.
fn time_on(file: &str, mut command: Command, timeout: Duration) -> Result<Figures> {
    command.arg(build::program_source(file));
    let exit = Process::start(&mut command)?.wait(timeout)?;
    Ok(figures(exit.elapsed, exit.peak_mib))
}

fn python(mut python: Command, timeout: Duration) -> Result<Figures> {
    python.envs([("PYTHONMALLOC", "malloc"), ("PYTHONHASHSEED", "0")]);
    time_on("records.py", python, timeout)
}

fn compile(mut compiler: Command, timeout: Duration) -> Result<Figures> {
    compiler.args(["-std=c++17", "-O2", "-S"]);
    time_on("index.cpp", compiler, timeout)
}

/// Only the server runs on the allocator. The time is the client's, for a fixed set of commands.
fn redis(mut server: Command, timeout: Duration) -> Result<Figures> {
    const HOST: &str = "127.0.0.1";
    let port = TcpListener::bind((HOST, 0))?.local_addr()?.port().to_string();
    let server = Process::start(server.args(["--bind", HOST, "--port", &port, "--save", ""]))?;

    // Its log, unlike an open port, shows that it is this server that listens.
    let deadline = Instant::now() + timeout;
    while !server.stdout()?.contains("Ready to accept connections") {
        if server.exits_within(Duration::from_millis(5))? {
            server.wait(timeout)?;
            bail!("redis-server exited before it was ready");
        }
        ensure!(Instant::now() < deadline, "redis-server did not start");
    }

    let client = |program, arguments: &str| {
        let mut client = clean_command(program, &std::env::temp_dir());
        client.args(["-h", HOST, "-p", &port]).args(arguments.split(' '));
        Process::start(&mut client)?.wait(timeout)
    };
    let load = "-q -n 80000 -r 100000 -d 100 -c 16 -P 64 -t set,get,lpush,lpop,sadd,hset,zadd";
    let elapsed = client("redis-benchmark", load)?.elapsed;
    client("redis-cli", "shutdown nosave")?;
    Ok(figures(elapsed, server.wait(timeout)?.peak_mib))
}
