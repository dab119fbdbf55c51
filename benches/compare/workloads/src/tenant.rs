//! With the `accounts` feature, the one account of all threads and tasks. Sharing it is the dearest case.

#[cfg(feature = "accounts")]
static TENANT: std::sync::LazyLock<rseq_alloc::Account> =
    std::sync::LazyLock::new(|| rseq_alloc::Account::new("tenant"));

/// Puts the calling thread in the account for good.
pub fn admit_thread() {
    #[cfg(feature = "accounts")]
    std::mem::forget(TENANT.enter());
}

#[inline(always)]
pub fn scope<F: Future>(task: F) -> impl Future<Output = F::Output> {
    #[cfg(feature = "accounts")]
    let task = TENANT.scope(task);
    task
}
