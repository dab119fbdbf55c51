//! Futures that run in an account.

use core::fmt;
use core::pin::Pin;
use core::task::{Context, Poll};

use super::{Account, Entered, describe};
use crate::heap::accounts::{Handle, Sleeper};

/// An [`Account`] or one of its ancestors held more than its limit, so the future that ran in it was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OverLimit {
    /// What that account held then.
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
    pub fn scope<F: Future>(&self, future: F) -> Scope<F> {
        Scope { future, account: self.clone() }
    }

    /// As [`Self::scope`], but once the account is over its limit it drops `future` and gives an error.
    ///
    /// That is checked before each poll, and whenever a thread or another task leaves the account. So a
    /// future that allocates in a loop must yield now and then, or use [`Self::on_over_limit`].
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
    pub fn scope_within_limit<F: Future>(&self, future: F) -> ScopeWithinLimit<F> {
        ScopeWithinLimit { future: Some(future), sleeper: Sleeper::new(self.0.clone()) }
    }
}

/// The future of [`Account::scope`].
#[must_use = "futures do nothing unless they are polled"]
pub struct Scope<F> {
    /// Pinned with the scope, and dropped first.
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

impl<F> fmt::Debug for Scope<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        describe(&self.account.0, "Scope", f)
    }
}

/// The future of [`Account::scope_within_limit`].
#[must_use = "futures do nothing unless they are polled"]
pub struct ScopeWithinLimit<F> {
    /// `None` once the scope has ended.
    future: Option<F>,
    sleeper: Sleeper,
}

#[inline]
fn check_limit(account: &Handle) -> Result<(), OverLimit> {
    account.excess().map_or(Ok(()), |(live_bytes, limit_bytes)| Err(OverLimit { live_bytes, limit_bytes }))
}

impl<F: Future> Future for ScopeWithinLimit<F> {
    type Output = Result<F::Output, OverLimit>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        // SAFETY: as for `Scope`. `Pin::set` drops the future where it is.
        let (mut future, sleeper) = unsafe {
            let Self { future, sleeper } = self.get_unchecked_mut();
            (Pin::new_unchecked(future), sleeper)
        };
        let polled = check_limit(sleeper.account()).and_then(|()| {
            let inner = future.as_mut().as_pin_mut().expect("the scope was polled after its end");
            let entered = Entered::new(sleeper.account());
            let polled = inner.poll(context);
            drop(entered);
            if polled.is_pending() {
                // First, so that whoever takes the account over its limit after the check finds the waker.
                sleeper.join(context.waker());
                check_limit(sleeper.account())?;
            }
            Ok(polled)
        });
        let result = match polled {
            Ok(Poll::Pending) => return Poll::Pending,
            Ok(Poll::Ready(output)) => Ok(output),
            Err(error) => Err(error),
        };
        sleeper.leave();
        future.set(None);
        Poll::Ready(result)
    }
}

impl<F> fmt::Debug for ScopeWithinLimit<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        describe(self.sleeper.account(), "ScopeWithinLimit", f)
    }
}
