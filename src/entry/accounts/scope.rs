//! Futures that run in an account.

use core::fmt;
use core::pin::Pin;
use core::task::{Context, Poll};

use super::Account;
use super::waiters::Place;

/// An [`Account`] held more than its limit, so the future that ran in it was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OverLimit {
    /// What the account held then.
    pub live_bytes: usize,
    /// Its limit then.
    pub limit_bytes: usize,
}

impl fmt::Display for OverLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the account holds {} bytes, over its limit of {}", self.live_bytes, self.limit_bytes)
    }
}

impl core::error::Error for OverLimit {}

impl Account {
    /// Runs `future` in this account, on whichever thread polls it. It works on any runtime. Tasks that
    /// the future spawns need a scope of their own.
    pub fn scope<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        Scope { future, account: self.clone() }
    }

    /// As [`Self::scope`], but once the account is over its limit it drops `future` and gives an error.
    ///
    /// That is checked before each poll, and whenever a thread or another task leaves the account. So a
    /// future that allocates in a loop must yield now and then.
    ///
    /// ```
    /// #[global_allocator]
    /// static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;
    ///
    /// let query = rseq_alloc::Account::new("query");
    /// query.set_limit(8 << 20);
    /// let runaway = query.scope_within_limit(async {
    ///     let mut rows = Vec::new();
    ///     while rows.len() < 1000 {
    ///         rows.push(vec![1u8; 1 << 20]);
    ///         tokio::task::yield_now().await;
    ///     }
    /// });
    /// assert!(tokio::runtime::Runtime::new().unwrap().block_on(runaway).is_err());
    /// ```
    pub fn scope_within_limit<F: Future>(
        &self,
        future: F,
    ) -> impl Future<Output = Result<F::Output, OverLimit>> + use<F> {
        ScopeWithinLimit { future: Some(future), waiter: Waiter { account: self.clone(), place: None } }
    }
}

/// An `async` block would hold the future twice. The future is pinned with the scope, and dropped first.
struct Scope<F> {
    future: F,
    account: Account,
}

impl<F: Future> Future for Scope<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        // SAFETY: the future is never moved, and the scope is `Unpin` only if the future is.
        let (future, account) = unsafe {
            let Self { future, account } = self.get_unchecked_mut();
            (Pin::new_unchecked(future), account)
        };
        let _entered = account.enter();
        future.poll(context)
    }
}

struct ScopeWithinLimit<F> {
    /// `None` once the scope has ended.
    future: Option<F>,
    waiter: Waiter,
}

struct Waiter {
    account: Account,
    place: Option<Place>,
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.account.0.waiters.leave(&mut self.place);
    }
}

impl<F: Future> Future for ScopeWithinLimit<F> {
    type Output = Result<F::Output, OverLimit>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        // SAFETY: as for `Scope`. `Pin::set` drops the future where it is.
        let (mut future, Waiter { account, place }) = unsafe {
            let Self { future, waiter } = self.get_unchecked_mut();
            (Pin::new_unchecked(future), waiter)
        };
        let polled = account.check_limit().and_then(|()| {
            let inner = future.as_mut().as_pin_mut().expect("the scope was polled after its end");
            let entered = account.enter();
            let polled = inner.poll(context);
            drop(entered);
            if polled.is_pending() {
                // First, so that whoever takes the account over its limit after the check finds the waker.
                account.0.waiters.join(place, context.waker());
                account.check_limit()?;
            }
            Ok(polled)
        });
        let result = match polled {
            Ok(Poll::Pending) => return Poll::Pending,
            Ok(Poll::Ready(output)) => Ok(output),
            Err(error) => Err(error),
        };
        account.0.waiters.leave(place);
        future.set(None);
        Poll::Ready(result)
    }
}
