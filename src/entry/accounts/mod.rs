//! Accounts, and each thread's counts of bytes.

mod scope;
mod waiters;

use core::alloc::Layout;
use core::fmt;
use core::marker::PhantomData;
use core::sync::atomic::{AtomicUsize, Ordering};
use std::sync::Arc;

pub use self::scope::OverLimit;
use self::waiters::Waiters;
use crate::heap::accounts::{self, AccountId};
use crate::heap::exempt::exempt_from_hard_limit;

/// A tenant, a query or a subsystem, and the memory that it holds. Clones are handles to the same account.
///
/// A block belongs to the account that its thread had entered when it was allocated. Any thread's free is
/// credited to that owner, even after the last handle was dropped.
///
/// ```
/// #[global_allocator]
/// static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;
///
/// let tenant = rseq_alloc::Account::new("acme");
/// let rows = {
///     let _entered = tenant.enter();
///     std::hint::black_box(vec![0u8; 1 << 20])
/// };
/// assert_eq!(tenant.live_bytes(), 1 << 20);
/// std::thread::spawn(|| drop(rows)).join().unwrap();
/// assert_eq!((tenant.live_bytes(), tenant.peak_bytes()), (0, 1 << 20));
/// ```
///
/// # Accuracy
///
/// Each block counts with its [usable size](crate::usable_size). Those over 8 KiB count exactly.
/// Smaller ones are sampled every 16 KiB, without bias. Their sum has a standard error of at most the root of
/// 16 KiB times that sum: 12.5% of 1 MiB, 2.8% of 20 MiB and 0.9% of 200 MiB.
///
/// A block over 8 KiB keeps its owner, or its lack of one, through any `realloc`. A smaller one passes to the
/// account of the thread that resizes it. If that thread is in none, it stays with its owner, and up to
/// eightfold growth is counted in full.
///
/// In a [build that forwards](crate#where-it-runs) every figure is 0, so no account is ever over its limit.
#[derive(Clone)]
pub struct Account(Arc<Shared>);

/// Each task's scope changes the count of handles, so that gets a cache line apart from what polls read.
#[repr(align(128))]
struct Shared {
    id: AccountId,
    /// One thread may lower this while another adds to the live bytes, and each then reads the other's word.
    /// All four steps are `SeqCst`, so one of the two sees the account over its limit and wakes the waiters.
    limit_bytes: AtomicUsize,
    waiters: Waiters,
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.id.close();
    }
}

impl Account {
    /// An empty account with no limit. The name is any text, of which the first 200 bytes are kept.
    /// Accounts that share a name stay apart, and are added up in statistics and profiles.
    ///
    /// The hard limit lets this through. Like `Box::new`, it aborts if the kernel has no memory.
    pub fn new(name: impl AsRef<str>) -> Self {
        let id = AccountId::open(name.as_ref());
        let id = id.unwrap_or_else(|| std::alloc::handle_alloc_error(Layout::new::<Shared>()));
        let shared = Shared { id, limit_bytes: AtomicUsize::new(usize::MAX), waiters: Waiters::default() };
        Self(exempt_from_hard_limit(|| Arc::new(shared)))
    }

    /// Charges what the calling thread allocates to this account, until the guard is dropped.
    ///
    /// Entering nests, and only the innermost account is charged. Each guard puts back the account that it
    /// found, so drop them in reverse order, or the thread stays in the outer account. In async code use
    /// [`Self::scope`].
    #[inline]
    pub fn enter(&self) -> Entered<'_> {
        Entered { account: self, outer: accounts::enter(self.0.id), on_this_thread: PhantomData }
    }

    /// The bytes that the account's blocks hold now.
    #[inline]
    pub fn live_bytes(&self) -> usize {
        self.0.id.live_bytes()
    }

    /// The most that [`Self::live_bytes`] has been.
    pub fn peak_bytes(&self) -> usize {
        self.0.id.peak_bytes()
    }

    /// Sets the live bytes above which the account is over its limit; `usize::MAX` for none.
    ///
    /// No allocation fails for this, since Rust would abort. Ask [`Self::is_over_limit`], or use
    /// [`Self::scope_within_limit`].
    pub fn set_limit(&self, bytes: usize) {
        #[cfg(forwarding)]
        crate::heap::control::set_limits(None, Some(bytes));
        self.0.limit_bytes.store(bytes, Ordering::SeqCst);
        self.wake_if_over();
    }

    /// Whether the account holds more than its limit now. This is two loads.
    #[inline]
    pub fn is_over_limit(&self) -> bool {
        self.check_limit().is_err()
    }

    #[inline]
    fn check_limit(&self) -> Result<(), OverLimit> {
        match self.0.limit_bytes.load(Ordering::SeqCst) {
            // Other threads may be writing the record's line.
            usize::MAX => Ok(()),
            limit_bytes => match self.live_bytes() {
                live_bytes if live_bytes > limit_bytes => Err(OverLimit { live_bytes, limit_bytes }),
                _ => Ok(()),
            },
        }
    }

    #[inline]
    fn wake_if_over(&self) {
        if self.is_over_limit() {
            self.0.waiters.wake_all();
        }
    }
}

impl fmt::Debug for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.0.id.name();
        f.debug_struct("Account")
            .field("name", &name.as_ref().map_or("", |name| name.as_str()))
            .field("live_bytes", &self.live_bytes())
            .finish_non_exhaustive()
    }
}

/// Keeps its thread in an [`Account`]. It cannot move to another thread:
///
/// ```compile_fail
/// fn needs_send(_: impl Send) {}
/// needs_send(rseq_alloc::Account::new("acme").enter());
/// ```
#[derive(Debug)]
#[must_use = "the thread leaves the account when this is dropped"]
pub struct Entered<'a> {
    account: &'a Account,
    outer: AccountId,
    on_this_thread: PhantomData<*const ()>,
}

impl Drop for Entered<'_> {
    #[inline]
    fn drop(&mut self) {
        accounts::enter(self.outer);
        // An allocation cannot do this itself, since a waker runs any code.
        self.account.wake_if_over();
    }
}

/// All the bytes that the calling thread has allocated, exactly, in [usable sizes](crate::usable_size).
///
/// A `realloc` that changes a block's address or usable size counts as a free and an allocation. In a
/// [build that forwards](crate#where-it-runs) this is 0.
#[inline]
pub fn thread_allocated_bytes() -> u64 {
    accounts::thread_allocated_bytes()
}

/// All the bytes that the calling thread has freed, whoever allocated them. See [`thread_allocated_bytes`].
#[inline]
pub fn thread_freed_bytes() -> u64 {
    accounts::thread_freed_bytes()
}
