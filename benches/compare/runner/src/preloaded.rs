//! Unmodified programs, run with an allocator in `LD_PRELOAD`.

use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use catalog::Group;
use catalog::figures::{Figures, PEAK_MIB, RESULT};

use crate::process::Process;
use crate::{build, redis};

pub struct Program {
    pub name: &'static str,
    pub group: Group,
    pub unit: &'static str,
    pub about: &'static str,
    pub executable: &'static str,
    /// Takes the executable's command, with the allocator already in its environment, a timeout, and
    /// a function to call once the program only waits.
    pub run: fn(Command, Duration, &mut dyn FnMut()) -> Result<Figures>,
}

const REDIS: Program = Program {
    name: "redis",
    group: Group::Preloaded,
    unit: "ms",
    about: "redis-server under redis-benchmark on loopback",
    executable: "redis-server",
    run: redis::commands,
};

pub static PROGRAMS: &[Program] = &[
    REDIS,
    Program {
        name: "python",
        about: "CPython with PYTHONMALLOC=malloc",
        executable: "/usr/bin/python3",
        run: python,
        ..REDIS
    },
    Program {
        name: "cxx",
        about: "g++ -O2 on standard containers",
        executable: "g++",
        run: compile,
        ..REDIS
    },
    Program {
        name: "redis-evicted",
        group: Group::Stranded,
        unit: "MiB",
        about: "Redis, settled after its values grew and it evicted from 400 MB to 130",
        run: redis::drift_and_evict,
        ..REDIS
    },
];

pub fn time_and_peak(elapsed: Duration, peak_mib: f64) -> Figures {
    let millis = elapsed.as_secs_f64() * 1e3;
    Figures::from([(RESULT.into(), millis), (PEAK_MIB.into(), peak_mib)])
}

/// Times `command` on a file from the `programs` directory.
fn time_on(file: &str, mut command: Command, timeout: Duration) -> Result<Figures> {
    command.arg(build::program_source(file));
    let exit = Process::start(&mut command)?.wait(timeout)?;
    Ok(time_and_peak(exit.elapsed, exit.peak_mib))
}

fn python(mut python: Command, timeout: Duration, _: &mut dyn FnMut()) -> Result<Figures> {
    python.envs([("PYTHONMALLOC", "malloc"), ("PYTHONHASHSEED", "0")]);
    time_on("records.py", python, timeout)
}

fn compile(mut compiler: Command, timeout: Duration, _: &mut dyn FnMut()) -> Result<Figures> {
    compiler.args(["-std=c++17", "-O2", "-S"]);
    time_on("index.cpp", compiler, timeout)
}
