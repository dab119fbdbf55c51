//! Asynchronous work on tokio's multi-threaded runtime, with a worker for each CPU.

use std::hint::black_box;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use axum::routing::get;
use axum::{Json, Router};
use catalog::figures;
use serde_json::Value;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;

use super::documents::orders_json;
use crate::tenant::{admit_thread, scope};
use crate::timing::{micros_each, nanos_each, run_length, takes_turns};

fn runtime() -> Runtime {
    Builder::new_multi_thread()
        .enable_all()
        .on_thread_start(admit_thread)
        .build()
        .expect("the runtime starts")
}

/// Sessions that each fan out to short tasks and gather their replies.
pub fn tasks() -> f64 {
    const SESSIONS: usize = 64;
    const WAVES: usize = 50;
    const FAN_OUT: usize = 32;
    async fn session(id: usize) {
        for wave in 0..WAVES {
            let (sender, mut replies) = mpsc::unbounded_channel();
            for part in 0..FAN_OUT {
                let (sender, request) = (sender.clone(), format!("/shard/{id}/{wave}/{part}"));
                tokio::spawn(scope(async move {
                    tokio::task::yield_now().await;
                    sender.send(request.repeat(1 + part))
                }));
            }
            drop(sender);
            while let Some(reply) = replies.recv().await {
                black_box(reply);
            }
        }
    }
    let runtime = runtime();
    nanos_each(|| {
        let sessions: Vec<_> = (0..SESSIONS).map(|id| runtime.spawn(scope(session(id)))).collect();
        for session in sessions {
            runtime.block_on(session).expect("the session finishes");
        }
        SESSIONS * WAVES * FAN_OUT
    })
}

/// A handler that parses a stored document and sends it on.
pub fn axum() -> f64 {
    let stored: &str = orders_json(20).leak();
    let handler =
        move || scope(async move { Json(serde_json::from_str::<Value>(stored).expect("it is JSON")) });
    let runtime = runtime();
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0"));
    let listener = listener.expect("loopback has a free port");
    let address = listener.local_addr().expect("the listener is bound");
    runtime.spawn(axum::serve(listener, Router::new().route("/", get(handler))).into_future());
    if takes_turns() { load_in_steps(address) } else { load_with_wrk(address) }
}

/// Keeps a request in flight on each of 32 connections during a step. The client does not allocate.
fn load_in_steps(address: SocketAddr) -> f64 {
    const REQUESTS_EACH: usize = 4;
    let connect = |_| TcpStream::connect(address).expect("the server listens");
    let connections: [_; 32] = std::array::from_fn(connect);
    let ask = |mut stream: &TcpStream| {
        stream.write_all(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n").expect("the server reads");
    };
    let mut reply = [0; 1 << 16];
    let mut hear = |mut stream: &TcpStream| {
        let mut length = 0;
        // Only the end of the document closes an array, an object and another array.
        while !reply[..length].ends_with(b"]}]") {
            let read = stream.read(&mut reply[length..]).expect("the server answers");
            assert!(read > 0 && reply.starts_with(b"HTTP/1.1 200"));
            length += read;
        }
    };
    micros_each(|| {
        connections.iter().for_each(ask);
        for left in (0..REQUESTS_EACH).rev() {
            for stream in &connections {
                hear(stream);
                if left > 0 {
                    ask(stream);
                }
            }
        }
        REQUESTS_EACH * connections.len()
    })
}

/// `wrk` runs for whole seconds.
fn load_with_wrk(address: SocketAddr) -> f64 {
    let wrk = Command::new("wrk")
        .args(["-t1", "-c32", "--latency"])
        .arg(format!("-d{}s", run_length().as_secs_f64().round().max(1.0)))
        .arg(format!("http://{address}/"))
        .output()
        .expect("wrk is installed");
    let report = String::from_utf8_lossy(&wrk.stdout);
    let (per_second, p99) = read_wrk(&report).unwrap_or_else(|| panic!("wrk failed: {wrk:?}"));
    figures::print(figures::P99_US, p99);
    1e6 / per_second
}

/// Requests a second and the 99th percentile in microseconds, if every request succeeded.
fn read_wrk(report: &str) -> Option<(f64, f64)> {
    if report.contains("Non-2xx") || report.contains("Socket errors") {
        return None;
    }
    let field = |label| {
        let rest = report.lines().find_map(|line| line.trim().strip_prefix(label));
        rest.map(str::trim)
    };
    let latency = field("99%")?;
    let p99 = [("us", 1.0), ("ms", 1e3), ("s", 1e6)]
        .into_iter()
        .find_map(|(unit, micros)| Some(latency.strip_suffix(unit)?.parse::<f64>().ok()? * micros));
    Some((field("Requests/sec:")?.parse().ok()?, p99?))
}
