//! Tenants that store rows and run queries. Each has an account, so the metrics and the profiles say who
//! holds what, a runaway query is stopped, and work is turned away when memory is short.
//!
//! ```sh
//! RSEQ_ALLOC_SOFT_LIMIT=512M cargo run --release --manifest-path examples/server/Cargo.toml
//! curl -X POST 127.0.0.1:3000/tenant/acme/store/200000
//! curl 127.0.0.1:3000/tenant/acme/query/1000000000    # a runaway
//! curl -s 127.0.0.1:3000/metrics | grep account
//! curl -X DELETE 127.0.0.1:3000/tenant/acme
//! ```

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{delete, get, post};
use rseq_alloc::Account;

const QUERY_LIMIT_BYTES: usize = 64 << 20;
/// The rest is for requests that are under way, and for the endpoints that explain what happened.
const SHED_ABOVE: f64 = 0.8;
/// Limits are looked at between batches, so a batch must be small beside them.
const BATCH_ROWS: usize = 1000;

type Batch = Vec<String>;
type Tenants = Arc<Mutex<HashMap<String, Tenant>>>;
type Reply<T = String> = Result<T, (StatusCode, String)>;

struct Tenant {
    account: Account,
    table: Vec<Batch>,
}

pub fn routes() -> Router {
    Router::new()
        .route("/tenant/{name}", delete(remove))
        .route("/tenant/{name}/store/{rows}", post(store))
        .route("/tenant/{name}/query/{rows}", get(query))
        .with_state(Tenants::default())
}

/// Answers with the bytes that it stored.
async fn store(State(tenants): State<Tenants>, Path((name, rows)): Path<(String, usize)>) -> Reply {
    shed_load()?;
    let batches = account_of(&tenants, &name).scope(make_rows(rows)).await?;
    let bytes = bytes_of(&batches);
    if let Some(tenant) = tenants.lock().unwrap().get_mut(&name) {
        tenant.table.extend(batches);
    }
    Ok(format!("{bytes}\n"))
}

fn account_of(tenants: &Tenants, name: &str) -> Account {
    let new = || Tenant { account: Account::new(name), table: Vec::new() };
    tenants.lock().unwrap().entry(name.into()).or_insert_with(new).account.clone()
}

/// Each query has a limit of its own, and counts for its tenant too.
async fn query(State(tenants): State<Tenants>, Path((name, rows)): Path<(String, usize)>) -> Reply {
    let account = account_of(&tenants, &name).child("query");
    account.set_limit(QUERY_LIMIT_BYTES);
    match account.scope_within_limit(make_rows(rows)).await {
        Ok(batches) => Ok(format!("{}\n", bytes_of(&batches?))),
        Err(over_limit) => Err((StatusCode::INSUFFICIENT_STORAGE, format!("{over_limit}\n"))),
    }
}

async fn remove(State(tenants): State<Tenants>, Path(name): Path<String>) -> StatusCode {
    let removed = tenants.lock().unwrap().remove(&name);
    removed.map_or(StatusCode::NOT_FOUND, |_| StatusCode::NO_CONTENT)
}

fn shed_load() -> Reply<()> {
    if rseq_alloc::pressure() > SHED_ABOVE {
        return Err((StatusCode::SERVICE_UNAVAILABLE, "memory is short\n".into()));
    }
    Ok(())
}

/// Ordinary allocations, none of which could survive a refusal.
async fn make_rows(rows: usize) -> Reply<Vec<Batch>> {
    let mut batches = Vec::new();
    for first in (0..rows).step_by(BATCH_ROWS) {
        shed_load()?;
        batches.push(make_batch(first, BATCH_ROWS.min(rows - first)));
        tokio::task::yield_now().await;
    }
    Ok(batches)
}

#[inline(never)]
fn make_batch(first: usize, rows: usize) -> Batch {
    (first..first + rows).map(|row| "sixteen letters ".repeat(1 + row % 8)).collect()
}

fn bytes_of(batches: &[Batch]) -> usize {
    batches.iter().flatten().map(|row| size_of::<String>() + row.capacity()).sum()
}
