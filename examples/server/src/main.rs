//! A web server with a leak, and the endpoints that find it; and with [`tenants`]. It listens only on
//! loopback.
//!
//! ```sh
//! cargo run --release --manifest-path examples/server/Cargo.toml    # a port may follow; 0 picks one
//! curl -s '127.0.0.1:3000/page/[1-2000]' >/dev/null
//! go tool pprof -top http://127.0.0.1:3000/debug/pprof/heap
//! ```

mod tenants;

use std::collections::HashMap;
use std::error::Error;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, RawQuery, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use rseq_alloc::profiling::{self, Profile};
use tokio::net::TcpListener;
use tokio::task::spawn_blocking;

#[global_allocator]
static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    profiling::start();
    let port = std::env::args().nth(1).map_or(Ok(3000), |port| port.parse())?;
    let site = Arc::new(Site { articles: load_articles(), history: Mutex::default() });
    let routes = Router::new()
        .route("/page/{number}", get(page))
        .route("/metrics", get(metrics))
        .route("/debug/pprof/heap", get(heap))
        .route("/debug/pprof/peak", get(|| pprof(profiling::peak())))
        .route("/debug/heap.svg", get(flame_graph))
        .route("/debug/accounts.svg", get(flame_graph_by_account));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    println!("listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, routes.with_state(site).merge(tenants::routes())).await?)
}

async fn metrics() -> impl IntoResponse {
    ([(CONTENT_TYPE, "text/plain; version=0.0.4")], rseq_alloc::detailed_stats().prometheus().to_string())
}

/// With `?seconds=N`, as `go tool pprof -seconds N` sends, only what changes in that time.
async fn heap(RawQuery(query): RawQuery) -> Response {
    let seconds =
        query.iter().flat_map(|query| query.split('&')).find_map(|pair| pair.strip_prefix("seconds="));
    let now = profiling::heap();
    match seconds.map(str::parse) {
        None => pprof(now).await,
        Some(Ok(seconds)) => {
            tokio::time::sleep(Duration::from_secs(seconds)).await;
            pprof(profiling::heap().since(&now)).await
        }
        Some(Err(error)) => (StatusCode::BAD_REQUEST, format!("seconds: {error}\n")).into_response(),
    }
}

async fn pprof(profile: Profile) -> Response {
    respond("application/octet-stream", move || profile.to_pprof()).await
}

async fn flame_graph() -> Response {
    respond("image/svg+xml", || profiling::heap().live_flame_graph().into()).await
}

async fn flame_graph_by_account() -> Response {
    respond("image/svg+xml", || profiling::heap().split_by_account().live_flame_graph().into()).await
}

/// Writing a profile out reads the program's symbols, which is too slow for an async worker.
async fn respond(kind: &'static str, body: impl FnOnce() -> Vec<u8> + Send + 'static) -> Response {
    match spawn_blocking(body).await {
        Ok(body) => ([(CONTENT_TYPE, kind)], body).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

/// The application, which holds memory for a good reason and for a bad one.
struct Site {
    articles: Vec<String>,
    history: Mutex<HashMap<usize, String>>,
}

#[inline(never)]
fn load_articles() -> Vec<String> {
    let mut articles = Vec::new();
    for number in 0..500 {
        articles.push(format!("Article {number:04}.\n").repeat(5000));
    }
    articles
}

async fn page(State(site): State<Arc<Site>>, Path(number): Path<usize>) -> String {
    let page = format!("Page {number}\n{}", site.articles[number % site.articles.len()]);
    remember_page(&site, number, &page);
    page
}

/// The leak: nothing ever removes a page.
#[inline(never)]
fn remember_page(site: &Site, number: usize, page: &str) {
    site.history.lock().unwrap().insert(number, page.to_owned());
}
