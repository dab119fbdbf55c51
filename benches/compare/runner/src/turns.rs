//! Timing in turns: one live process for each allocator, of which one works at a time.
//!
//! A turn is so short that the machine's speed hardly changes between the processes, so ratios are
//! taken within a turn. Where a process's memory happens to lie matters too, so each round has a fresh
//! set of processes.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use catalog::figures::{self, FAULTS, PEAK_MIB, RESULT};
use catalog::turn::{self, Message, Turn};

use crate::allocators::Allocator;
use crate::bench::Bench;
use crate::cases::Case;
use crate::estimate::median;
use crate::process::Process;
use crate::results::Run;

/// The least time that a process works in a turn. It always finishes its step.
pub const LENGTH: Duration = Duration::from_millis(8);

/// A number of turns, which a workload with long steps may cut short.
struct Stretch {
    turns: usize,
    least: usize,
    /// The time for each process after which `least` turns are enough.
    patience: Duration,
}

const WARM_UP: Stretch = Stretch { turns: 6, least: 4, patience: Duration::from_millis(200) };
const KEPT: Stretch = Stretch { turns: 20, least: 7, patience: Duration::from_millis(400) };

struct Contestant {
    process: Process,
    socket: UnixStream,
    turns: Vec<Turn>,
    /// Why it takes no more turns.
    failure: Option<io::Error>,
}

impl Contestant {
    /// Returns once the process has set up and had a first turn.
    fn start(bench: &Bench, case: &Case, allocator: &Allocator) -> Result<Self> {
        let (socket, theirs) = UnixStream::pair()?;
        socket.set_read_timeout(Some(bench.options.timeout))?;
        let mut command = bench.command(case, allocator, LENGTH);
        let process = Process::with_input(command.arg(turn::ARGUMENT), OwnedFd::from(theirs).into())?;
        // The command holds the other end, which must close if the process dies.
        drop(command);
        let mut contestant = Self { process, socket, turns: Vec::new(), failure: None };
        contestant.take_turn();
        Ok(contestant)
    }

    fn take_turn(&mut self) {
        if self.failure.is_none() {
            let mut message = Message::default();
            let asked = self.socket.write_all(&[0]);
            self.failure = asked.and_then(|()| self.socket.read_exact(message.as_flattened_mut())).err();
            self.turns.push(message.into());
        }
    }

    fn finish(self, case: &Case, allocator: &Allocator, round: usize, timeout: Duration) -> Run {
        let Self { process, socket, turns, failure } = self;
        drop(socket);
        let times: Vec<_> =
            turns.iter().map(|turn| turn.nanos_per_operation / case.nanos_per_unit()).collect();
        let deadline = process.age() + timeout;
        let outcome = process.wait(deadline).and_then(|exit| {
            failure.map_or(Ok(()), Err).context("it missed a turn")?;
            let mut figures = figures::parse(&exit.stdout);
            figures.remove(PEAK_MIB);
            figures.insert(RESULT.into(), median(times.clone()).context("it had no turn")?);
            let faults: f64 = turns.iter().map(|turn| turn.faults).sum();
            figures.insert(FAULTS.into(), faults / turns.len() as f64);
            Ok(figures)
        });
        let turns = if outcome.is_ok() { times } else { Vec::new() };
        Run { turns, ..Run::new(allocator.name, round, outcome) }
    }
}

fn play(contestants: &mut [&mut Contestant], stretch: &Stretch) {
    contestants.iter_mut().for_each(|contestant| contestant.turns.clear());
    let (start, patience) = (Instant::now(), stretch.patience * contestants.len() as u32);
    for turn in 0..stretch.turns {
        if turn >= stretch.least && start.elapsed() > patience {
            break;
        }
        let shuffle = RandomState::new();
        contestants.sort_by_key(|contestant| shuffle.hash_one(contestant.process.id()));
        contestants.iter_mut().for_each(|contestant| contestant.take_turn());
    }
}

/// Times `case` on one set of processes.
pub fn round(bench: &Bench, case: &Case, allocators: &[&Allocator], round: usize) -> Vec<Run> {
    let mut started: Vec<_> = allocators.iter().map(|one| Contestant::start(bench, case, one)).collect();
    let mut contestants: Vec<_> = started.iter_mut().flatten().collect();
    play(&mut contestants, &WARM_UP);
    play(&mut contestants, &KEPT);
    let finish = |(contestant, allocator): (Result<Contestant>, &&Allocator)| match contestant {
        Ok(contestant) => contestant.finish(case, allocator, round, bench.options.timeout),
        Err(error) => Run::new(allocator.name, round, Err(error)),
    };
    started.into_iter().zip(allocators).map(finish).collect()
}
