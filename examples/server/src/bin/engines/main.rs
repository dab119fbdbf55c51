//! A server whose tenants each have a SQLite database and a tantivy index, in memory. Neither engine knows of
//! accounts: one is synchronous C, and the other starts threads of its own. It listens only on loopback.
//!
//! ```sh
//! cargo run --manifest-path examples/server/Cargo.toml --features engines --bin engines    # a port may follow
//! curl -X POST 127.0.0.1:3000/tenant/acme/load/50000
//! curl 127.0.0.1:3000/tenant/acme/search/w7/10
//! curl 127.0.0.1:3000/tenant/acme/sql -d 'SELECT a.body FROM documents a, documents b ORDER BY random()'
//! curl -s 127.0.0.1:3000/metrics | grep account
//! ```

mod tenant;

use std::collections::HashMap;
use std::error::Error;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{delete, get, post};
use tenant::{Failure, Tenant};
use tokio::net::TcpListener;
use tokio::task::spawn_blocking;

#[global_allocator]
static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;

/// Of the soft limit, which in a container is four fifths of the control group's.
const SHED_ABOVE: f64 = 0.9;

type Tenants = Arc<Mutex<HashMap<String, Arc<Tenant>>>>;
type Reply = Result<String, (StatusCode, String)>;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let port = std::env::args().nth(1).map_or(Ok(3000), |port| port.parse())?;
    let routes = Router::new()
        .route("/tenant/{name}", delete(remove))
        .route("/tenant/{name}/load/{documents}", post(load))
        .route("/tenant/{name}/search/{word}/{hits}", get(search))
        .route("/tenant/{name}/sql", post(sql))
        .route("/metrics", get(async || rseq_alloc::detailed_stats().prometheus().to_string()));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    println!("listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, routes.with_state(Tenants::default())).await?)
}

async fn load(State(tenants): State<Tenants>, Path((name, documents)): Path<(String, usize)>) -> Reply {
    serve(tenants, name, move |tenant| tenant.load(documents)).await
}

async fn search(State(tenants): State<Tenants>, Path(path): Path<(String, String, usize)>) -> Reply {
    let (name, word, hits) = path;
    serve(tenants, name, move |tenant| tenant.search(&word, hits)).await
}

async fn sql(State(tenants): State<Tenants>, Path(name): Path<String>, statement: String) -> Reply {
    serve(tenants, name, move |tenant| tenant.query(&statement)).await
}

async fn remove(State(tenants): State<Tenants>, Path(name): Path<String>) -> StatusCode {
    // Dropping an index waits for its threads.
    let removed = tenants.lock().unwrap().remove(&name);
    match spawn_blocking(|| removed.map(drop)).await {
        Ok(Some(())) => StatusCode::NO_CONTENT,
        Ok(None) => StatusCode::NOT_FOUND,
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

/// Runs `work` on tokio's shared pool, and answers with its count of documents or rows.
async fn serve(
    tenants: Tenants,
    name: String,
    work: impl FnOnce(&Tenant) -> Result<usize, Failure> + Send + 'static,
) -> Reply {
    if rseq_alloc::pressure() > SHED_ABOVE {
        return Err((StatusCode::SERVICE_UNAVAILABLE, "memory is short\n".into()));
    }
    match spawn_blocking(move || work(&*find_or_open(&tenants, name)?)).await {
        Ok(Ok(count)) => Ok(format!("{count}\n")),
        Ok(Err(Failure::OverLimit { peak_bytes })) => {
            Err((StatusCode::INSUFFICIENT_STORAGE, format!("stopped at {peak_bytes} bytes\n")))
        }
        Ok(Err(Failure::Engine(error))) => Err((StatusCode::BAD_REQUEST, format!("{error}\n"))),
        Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n"))),
    }
}

fn find_or_open(tenants: &Tenants, name: String) -> Result<Arc<Tenant>, Failure> {
    let mut tenants = tenants.lock().unwrap();
    if !tenants.contains_key(&name) {
        tenants.insert(name.clone(), Arc::new(Tenant::open(&name)?));
    }
    Ok(tenants[&name].clone())
}
