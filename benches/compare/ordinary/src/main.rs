//! Runs one random ordinary program on `malloc`, so on whichever allocator is preloaded.

mod execute;
#[path = "../../../../tests/support/ordinary.rs"]
mod ordinary;

use std::alloc::System;
use std::process::ExitCode;

use catalog::{figures, resident};

use self::execute::{Checks, execute};
use self::ordinary::Program;

fn program(seed: &str, length: &str) -> Option<Program> {
    let length = length.parse().ok().filter(|&length: &f64| length > 0.0)?;
    Some(Program::new(seed.parse().ok()?).length(length))
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [seed, length] if let Some(program) = program(seed, length) => {
            execute(&program, &System, Checks { every_page: false });
            figures::print(figures::RESULT, resident::peak_mib("self").expect("/proc is mounted"));
        }
        [seed, length, word]
            if word == "describe"
                && let Some(program) = program(seed, length) =>
        {
            println!("{program:#?}\nat most {:?} live", program.peak_live());
        }
        _ => {
            eprintln!("usage: ordinary SEED LENGTH [describe]");
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}
