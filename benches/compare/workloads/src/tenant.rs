//! With the `accounts` feature, each thread and each task has a new child of one account. That is the dearest
//! case.

#[cfg(feature = "accounts")]
static TENANT: std::sync::LazyLock<rseq_alloc::Account> =
    std::sync::LazyLock::new(|| rseq_alloc::Account::new("tenant"));

/// Puts the calling thread in a child for good.
pub fn admit_thread() {
    #[cfg(feature = "accounts")]
    std::mem::forget(Box::leak(Box::new(TENANT.child("thread"))).enter());
}

#[inline(always)]
pub fn scope<F: Future>(task: F) -> impl Future<Output = F::Output> {
    #[cfg(feature = "accounts")]
    let task = TENANT.child("task").scope(task);
    task
}
