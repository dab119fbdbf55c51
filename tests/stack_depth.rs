//! No allocation or free takes more stack than `docs/compatibility.md` says, on any path.

#![cfg(not(forwarding))]

mod support;

use std::process::Command;

use support::artifacts::painted_stack_program;
use support::{VARIANTS, run};

const MOST_BYTES: usize = 3 << 10;

#[test]
fn every_entry_point_stays_within_three_kib_of_stack() {
    let (program, mut too_deep) = (painted_stack_program(), Vec::new());
    for (company, upkeep) in [("alone", "auto"), ("threads", "auto"), ("threads", "off")] {
        let runs = VARIANTS.map(|variant| {
            let mut command = Command::new(&program);
            command.arg(company).env("RSEQ_ALLOC_UPKEEP", upkeep).envs(variant.iter().copied());
            std::thread::spawn(move || run(&mut command))
        });
        for (outcome, variant) in runs.map(|run| run.join().unwrap()).iter().zip(VARIANTS) {
            assert!(outcome.status.success() && outcome.stderr.contains("hard limit"), "{outcome:?}");
            assert!(outcome.stdout.lines().count() >= 13, "{outcome:?}");
            let uses = outcome.stdout.lines().map(|line| line.split_once(' ').unwrap());
            let (bytes, name) = uses.map(|(bytes, name)| (bytes.parse().unwrap(), name)).max().unwrap();
            if MOST_BYTES < bytes {
                too_deep.push(format!("{name}: {bytes} bytes; {company}, upkeep {upkeep}, {variant:?}"));
            }
        }
    }
    assert!(too_deep.is_empty(), "{}", too_deep.join("\n"));
}
