//! A load for a Redis server that the runner starts on loopback. Only the server runs on the allocator.

use std::net::TcpListener;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use catalog::figures::{Figures, PEAK_MIB, RESULT};
use catalog::{SETTLE_SECONDS, resident};

use crate::process::{Exit, Process, clean_command};

pub const SERVER: &str = "redis-server";
const HOST: &str = "127.0.0.1";

/// The cache's limits, in MB.
const FULL_MB: u64 = 400;
const EVICTED_MB: u64 = 130;
/// The sizes of its values, in the order in which they replace each other.
const VALUE_BYTES: [u64; 4] = [100, 300, 800, 2_000];
/// About what Redis adds to each value.
const KEY_BYTES: u64 = 80;

/// What decides the figures of [`drift_and_evict`], to tell cached runs apart.
pub fn recipe() -> String {
    format!("{FULL_MB} {EVICTED_MB} {VALUE_BYTES:?} {KEY_BYTES} {SETTLE_SECONDS}")
}

struct Server {
    process: Process,
    port: String,
    timeout: Duration,
}

impl Server {
    fn start(mut command: Command, timeout: Duration) -> Result<Self> {
        let port = TcpListener::bind((HOST, 0))?.local_addr()?.port().to_string();
        let process = Process::start(command.args(["--bind", HOST, "--port", &port, "--save", ""]))?;
        // Its log, unlike an open port, shows that it is this server that listens.
        let deadline = Instant::now() + timeout;
        while !process.stdout()?.contains("Ready to accept connections") {
            if process.exits_within(Duration::from_millis(5))? {
                process.wait(timeout)?;
                bail!("redis-server exited before it was ready");
            }
            ensure!(Instant::now() < deadline, "redis-server did not start");
        }
        Ok(Self { process, port, timeout })
    }

    fn client(&self, program: &str, arguments: &str) -> Result<Exit> {
        let mut client = clean_command(program, &std::env::temp_dir());
        client.args(["-h", HOST, "-p", &self.port]).args(arguments.split(' '));
        Process::start(&mut client)?.wait(self.timeout)
    }

    fn limit_to(&self, megabytes: u64) -> Result<()> {
        let command = format!("config set maxmemory-policy allkeys-random maxmemory {megabytes}m");
        let reply = self.client("redis-cli", &command)?.stdout;
        ensure!(reply.starts_with("OK"), "Redis refused the limit: {reply}");
        Ok(())
    }

    /// Requires Redis to count about this much as in use. Its tables shrink once it has evicted.
    fn assert_holds(&self, megabytes: u64) -> Result<()> {
        let info = self.client("redis-cli", "info memory")?.stdout;
        let used = info.lines().find_map(|line| line.strip_prefix("used_memory:")?.trim().parse().ok());
        let share = used.unwrap_or(0.0) / (megabytes as f64 * 1e6);
        ensure!((0.8..1.05).contains(&share), "Redis uses {share:.2} of its {megabytes} MB");
        Ok(())
    }

    fn stop(self) -> Result<Exit> {
        self.client("redis-cli", "shutdown nosave")?;
        let deadline = self.process.age() + self.timeout;
        self.process.wait(deadline)
    }
}

/// Fills a cache, replaces its values with ever larger ones, lowers its limit and lets it settle.
pub fn drift_and_evict(command: Command, timeout: Duration, rest: &mut dyn FnMut()) -> Result<Figures> {
    let server = Server::start(command, timeout)?;
    server.limit_to(FULL_MB)?;
    for size in VALUE_BYTES {
        let count = FULL_MB * 1_000_000 / (size + KEY_BYTES);
        server
            .client("redis-benchmark", &format!("-q -t set -n {count} -r 1000000000 -d {size} -c 4 -P 64"))?;
    }
    server.assert_holds(FULL_MB)?;
    server.limit_to(EVICTED_MB)?;
    rest();
    sleep(Duration::from_secs(SETTLE_SECONDS));
    server.assert_holds(EVICTED_MB)?;
    let resident = resident::current_mib(server.process.id()).context("redis-server has exited")?;
    Ok(Figures::from([(RESULT.into(), resident), (PEAK_MIB.into(), server.stop()?.peak_mib)]))
}
