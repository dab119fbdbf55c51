//! What accounts promise, on the server with real engines. `--nocapture` shows the figures.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Duration;

const MIB: f64 = (1 << 20) as f64;
const MODES: [&str; 2] = ["percpu", "perthread"];

struct Server {
    process: Child,
    address: String,
}

impl Server {
    fn start(mode: &str) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_engines"));
        let mut process =
            command.arg("0").env("RSEQ_ALLOC_MODE", mode).stdout(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self { process, address: line.split_once("http://").unwrap().1.into() }
    }

    /// The status and the body of the answer.
    fn ask(&self, request: &str, body: &str) -> (u16, String) {
        let (mut stream, mut answer) = (TcpStream::connect(&self.address).unwrap(), String::new());
        stream.set_read_timeout(Some(Duration::from_secs(300))).unwrap();
        let request = format!("{request} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        (head.split(' ').nth(1).unwrap().parse().unwrap(), body.into())
    }

    #[track_caller]
    fn count(&self, request: &str, body: &str) -> usize {
        let (status, answer) = self.ask(request, body);
        assert_eq!(status, 200, "{request}: {answer}");
        answer.trim().parse().unwrap()
    }

    fn load(&self, tenant: &str, documents: usize) {
        assert_eq!(self.count(&format!("POST /tenant/{tenant}/load/{documents}"), ""), documents);
    }

    fn query_both_engines(&self, tenant: &str) {
        assert_eq!(self.count(&format!("GET /tenant/{tenant}/search/w7/10"), ""), 10);
        let statement = "SELECT body FROM documents ORDER BY body LIMIT 10";
        assert_eq!(self.count(&format!("POST /tenant/{tenant}/sql"), statement), 10);
    }

    /// The heap in use and what the two tenants read, in MiB.
    fn figures(&self) -> [f64; 3] {
        let metrics = self.ask("GET /metrics", "").1;
        ["heap_bytes{state=\"in_use\"}", "live_bytes{account=\"acme\"}", "live_bytes{account=\"globex\"}"]
            .map(|series| {
                let value = metrics.lines().find_map(|line| Some(line.split_once(series)?.1.trim()));
                value.map_or(0.0, |bytes| bytes.parse::<f64>().unwrap() / MIB)
            })
    }

    /// The same, once the engines' threads have stopped merging or have ended.
    fn figures_at_rest(&self) -> [f64; 3] {
        let mut before = self.figures();
        loop {
            thread::sleep(Duration::from_millis(500));
            let now = self.figures();
            if now[1..] == before[1..] {
                return now;
            }
            before = now;
        }
    }

    /// The kernel's count, in MiB.
    fn peak_resident(&self) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        kibibytes.unwrap().trim().parse::<f64>().unwrap() / 1024.0
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

#[test]
fn two_tenants_that_index_and_query_at_once_each_read_what_they_add_to_the_heap() {
    for mode in MODES {
        let server = &Server::start(mode);
        let [empty, ..] = server.figures();
        let mut fullest = [0.0; 3];
        thread::scope(|scope| {
            let work = [("acme", 6000), ("globex", 12_000)].map(|(tenant, documents)| {
                scope.spawn(move || {
                    for _ in 0..5 {
                        server.load(tenant, documents);
                        server.query_both_engines(tenant);
                    }
                })
            });
            while !work.iter().all(|tenant| tenant.is_finished()) {
                fullest = Some(server.figures()).filter(|now| now[0] > fullest[0]).unwrap_or(fullest);
                thread::sleep(Duration::from_millis(20));
            }
        });
        let at_rest @ [both, acme, globex] = server.figures_at_rest();
        for (when, [heap, acme, globex]) in [("at its fullest", fullest), ("at rest", at_rest)] {
            let share = 1.0 - (acme + globex) / heap;
            println!("{mode}: {when} the heap has {heap:.1} MiB, and {:.1}% is in no account", 100.0 * share);
            assert!(share.abs() < 0.1);
        }
        // The heap's own figure, with and without a tenant, owes nothing to accounts.
        assert_eq!(server.ask("DELETE /tenant/acme", "").0, 204);
        let [one, ..] = server.figures_at_rest();
        for (tenant, read, added) in [("acme", acme, both - one), ("globex", globex, one - empty)] {
            println!("{mode}: {tenant} reads {read:.1} MiB, and adds {added:.1} to the heap");
            assert!((read / added - 1.0).abs() < 0.1);
        }
    }
}

#[test]
fn a_runaway_query_is_interrupted_below_twice_its_limit_while_another_tenant_is_served() {
    const FOR_EVER: &str = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n)";
    const RUNAWAYS: [&str; 4] = [
        "SELECT i, randomblob(200) FROM n ORDER BY 2",
        "SELECT count(DISTINCT randomblob(500)) FROM n",
        "SELECT body, i FROM n CROSS JOIN documents ORDER BY random()",
        "SELECT i, zeroblob(4000) || i FROM n GROUP BY 2",
    ];
    for run in 0..20 {
        let server = Server::start(MODES[run / 10]);
        ["acme", "globex"].into_iter().for_each(|tenant| server.load(tenant, 500));
        let (before, statement) = (server.peak_resident(), format!("{FOR_EVER} {}", RUNAWAYS[run % 4]));
        let mut served = 0;
        let (status, answer) = thread::scope(|scope| {
            let runaway = scope.spawn(|| server.ask("POST /tenant/acme/sql", &statement));
            while served == 0 || !runaway.is_finished() {
                server.query_both_engines("globex");
                served += 2;
            }
            runaway.join().unwrap()
        });
        assert_eq!(status, 507, "{answer}");
        let peak = answer.split(' ').nth(2).unwrap().parse::<f64>().unwrap() / MIB;
        let grown = server.peak_resident() - before;
        println!(
            "run {run}: stopped at {peak:.1} MiB; the process grew by {grown:.1}; {served} others served"
        );
        assert!((64.0..128.0).contains(&peak) && grown < 128.0);
        ["acme", "globex"].into_iter().for_each(|tenant| server.query_both_engines(tenant));
    }
}

#[test]
fn a_search_for_fifty_million_hits_is_served() {
    let server = Server::start(MODES[0]);
    server.load("acme", 100);
    assert!(server.count("GET /tenant/acme/search/w7/50000000", "") > 0 && server.peak_resident() < 128.0);
}
