//! Runs one random program on `malloc`, so on whichever allocator is preloaded.

use std::alloc::System;
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::Duration;

use catalog::{figures, resident};
use testkit::execute::{Conduct, execute};
use testkit::program::{Bytes, Kind, Program};

/// Longer pauses are cut to this.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// A program ends early once this much more is resident than it has written, to spare the machine.
const MOST_WASTE_MIB: f64 = 2048.0;

fn mib(bytes: Bytes) -> f64 {
    bytes.0 as f64 / f64::from(1 << 20)
}

fn peak_mib() -> f64 {
    resident::peak_mib("self").expect("/proc is mounted")
}

fn program(name: &str, length: &str) -> Option<Program> {
    let length = length.parse().ok().filter(|&length: &f64| length > 0.0)?;
    let (kind, seed) = match name.split_once('-')? {
        ("random", seed) => (Kind::Phases, seed),
        ("roles", seed) => (Kind::Roles, seed),
        _ => return None,
    };
    Some(Program::new(kind, seed.parse().ok()?).length(length))
}

fn report(written: Bytes) {
    figures::print(figures::RESULT, peak_mib());
    figures::print(figures::WRITTEN_MIB, mib(written));
}

fn run(program: &Program) {
    let after_last_pause = Mutex::new(None);
    let pause = |length: Duration| {
        println!("{}", figures::RESTING);
        std::thread::sleep(length.min(LONGEST_PAUSE));
        *after_last_pause.lock().expect("none panics") = resident::current_mib("self");
    };
    let after_act = |written| {
        if peak_mib() > mib(written) + MOST_WASTE_MIB {
            report(written);
            std::process::exit(0);
        }
    };
    report(execute(
        program,
        &System,
        Conduct { checks_every_page: false, pause: &pause, after_act: &after_act },
    ));
    if let Some(resident) = after_last_pause.into_inner().expect("none panics") {
        figures::print(figures::AFTER_MIB, resident);
    }
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [name, length] if let Some(program) = program(name, length) => run(&program),
        _ => {
            eprintln!("usage: ordinary random-SEED|roles-SEED LENGTH");
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}
