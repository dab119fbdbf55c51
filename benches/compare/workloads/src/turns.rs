//! The subject's side of timing in turns. Nothing here allocates once the first turn has begun.

use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::{Barrier, Mutex, MutexGuard};
use std::time::Duration;

use catalog::turn::{Message, Turn};

use crate::timing::Stopwatch;

/// Where the threads of a workload wait for their turn.
pub struct Turns {
    socket: UnixStream,
    threads: Barrier,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// `None` before the first turn, and once the runner wants no more.
    current: Option<Stopwatch>,
    operations: usize,
    faults_before: i64,
}

impl Turns {
    pub fn new(threads: usize) -> Self {
        let socket = std::io::stdin().as_fd().try_clone_to_owned().expect("standard input is open").into();
        Self { socket, threads: Barrier::new(threads), state: Mutex::default() }
    }

    /// Calls `fill` in each turn, to work for `length`. Each of the threads must call this.
    /// Returns the caller's operations in all turns.
    pub fn repeat(&self, length: Duration, fill: &mut dyn FnMut(Stopwatch, Duration) -> usize) -> usize {
        let mut total = 0;
        loop {
            if self.threads.wait().is_leader() {
                self.report_and_wait();
            }
            self.threads.wait();
            let Some(stopwatch) = self.state().current else { return total };
            let operations = fill(stopwatch, length);
            self.state().operations += operations;
            total += operations;
        }
    }

    fn report_and_wait(&self) {
        let (mut state, mut socket) = (self.state(), &self.socket);
        if let Some(stopwatch) = state.current {
            let nanos_per_operation = stopwatch.nanos_per(state.operations);
            let faults = page_faults();
            let turn = Turn { nanos_per_operation, faults: (faults - state.faults_before) as f64 };
            socket.write_all(Message::from(turn).as_flattened()).expect("the runner listens");
            (state.operations, state.faults_before) = (0, faults);
        }
        state.current = socket.read_exact(&mut [0]).ok().map(|()| Stopwatch::start());
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no thread panics")
    }
}

fn page_faults() -> i64 {
    // SAFETY: `rusage` holds only integers, and the pointer to it is valid for writing.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        assert_eq!(libc::getrusage(libc::RUSAGE_SELF, &raw mut usage), 0);
        usage.ru_minflt + usage.ru_majflt
    }
}
