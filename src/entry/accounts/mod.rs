//! Accounts, and each thread's counts of bytes.

#[cfg(feature = "tracing")]
mod layer;
mod scope;

use core::alloc::Layout;
use core::fmt;
use core::marker::PhantomData;

#[cfg(feature = "tracing")]
pub use self::layer::AccountLayer;
pub use self::scope::{OverLimit, Scope, ScopeWithinLimit};
use crate::heap::accounts::{self, AccountId, Handle, Watch};
use crate::heap::installed::warn_unless_global;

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
/// A block that `realloc` grows goes, whole, to the account of the thread that grows it. So does a block of up
/// to 8 KiB that it shrinks. If that thread is in no account, the block stays with its owner, for whom up to
/// eightfold growth of a small block is counted in full.
///
/// In a [build that forwards](crate#where-it-runs) every figure is 0, so no account is ever over its limit.
#[derive(Clone, PartialEq, Eq)]
pub struct Account(Handle);

impl Account {
    /// An empty top-level account with no limit. The name is any text, of which the first 200 bytes are kept.
    /// Accounts that share a name stay apart, and are added up in statistics and profiles.
    ///
    /// The hard limit lets this through. Like `Box::new`, it aborts if the kernel has no memory.
    pub fn new(name: impl AsRef<str>) -> Self {
        Self::none().child(name)
    }

    /// As [`Self::new`], for an account whose bytes also count for this one and its ancestors. It is over its
    /// limit whenever one of those is.
    ///
    /// Statistics and profiles show it under the name of its top-level ancestor, so each query may have a
    /// child with a name of its own.
    ///
    /// ```
    /// #[global_allocator]
    /// static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;
    ///
    /// let tenant = rseq_alloc::Account::new("acme");
    /// tenant.set_limit(1 << 20);
    /// let query = tenant.child("query 7");
    /// let rows = query.bind(|| std::hint::black_box(vec![0u8; 2 << 20]))();
    /// assert_eq!(tenant.live_bytes(), rows.len());
    /// assert!(tenant.child("query 8").is_over_limit());
    /// ```
    pub fn child(&self, name: impl AsRef<str>) -> Self {
        warn_unless_global();
        let child = self.0.open_child(name.as_ref());
        Self(child.unwrap_or_else(|| std::alloc::handle_alloc_error(Layout::new::<Self>())))
    }

    /// No account: what is allocated inside it is charged to nobody. Its figures stay 0, it takes no limit,
    /// and its children are top-level accounts.
    pub const fn none() -> Self {
        Self(Handle::NONE)
    }

    /// The account that the calling thread is in.
    pub fn current() -> Option<Self> {
        Handle::to(accounts::current()).map(Self)
    }

    /// Charges what the calling thread allocates to this account, until the guard is dropped.
    ///
    /// Entering nests, and only the innermost account and its ancestors are charged. Each guard puts back the
    /// account that it found, so drop them in reverse order, or the thread stays in the outer account. In
    /// async code use [`Self::scope`].
    #[inline]
    pub fn enter(&self) -> Entered<'_> {
        Entered::new(&self.0)
    }

    /// A closure that runs `work` in this account, on whichever thread calls it. It has a handle of its own.
    ///
    /// ```
    /// # #[global_allocator]
    /// # static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;
    /// use rseq_alloc::Account;
    ///
    /// let account = Account::current().unwrap_or(Account::none());
    /// std::thread::spawn(account.bind(|| vec![0u8; 1 << 20])).join().unwrap();
    /// ```
    pub fn bind<F: FnOnce() -> T, T>(&self, work: F) -> impl FnOnce() -> T + use<F, T> {
        let account = self.clone();
        move || {
            let _entered = account.enter();
            work()
        }
    }

    /// Says whether a thread that is started inside this account, or inside a descendant, runs in this account
    /// for its whole life. That is for libraries with threads of their own. It is off by default, since a
    /// shared pool would be charged to whoever started it.
    ///
    /// It needs the `malloc` feature and a dynamically linked glibc, and otherwise prints one warning.
    pub fn set_passes_to_threads(&self, passes: bool) {
        self.0.set_passes_to_threads(passes);
    }

    /// The bytes that the blocks of the account and of its descendants hold now.
    #[inline]
    pub fn live_bytes(&self) -> usize {
        self.0.live_bytes()
    }

    /// The most that [`Self::live_bytes`] has been.
    pub fn peak_bytes(&self) -> usize {
        self.0.peak_bytes()
    }

    /// Sets the live bytes above which the account is over its limit; `usize::MAX` for none.
    ///
    /// No allocation fails for this, since Rust would abort. Ask [`Self::is_over_limit`], or use
    /// [`Self::scope_within_limit`] or [`Self::on_over_limit`].
    pub fn set_limit(&self, bytes: usize) {
        self.0.set_limit(bytes);
    }

    /// Whether the account or an ancestor holds more than its limit now. This takes no lock.
    #[inline]
    pub fn is_over_limit(&self) -> bool {
        self.0.excess().is_some()
    }

    /// Runs `callback` within milliseconds each time that the account or an ancestor passes its limit, until
    /// the guard is dropped. It also runs if one is over already, and again for each further eighth of the
    /// limit that one takes. Occasions that come close together may share a call.
    ///
    /// All callbacks run in turn on one thread of the allocator's, in no account and never inside an
    /// allocation. So a callback may allocate, take locks, panic and drop its own guard, but it must be brief.
    /// It does not run in a forked child.
    ///
    /// ```
    /// #[global_allocator]
    /// static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;
    ///
    /// let query = rseq_alloc::Account::new("query");
    /// query.set_limit(8 << 20);
    /// let (stop, stopped) = std::sync::mpsc::channel();
    /// let _guard = query.on_over_limit(move || _ = stop.send(()));
    /// let _entered = query.enter();
    /// let _rows = std::hint::black_box(vec![0u8; 9 << 20]);
    /// stopped.recv().unwrap();
    /// ```
    ///
    /// # Panics
    /// Like `std::thread::spawn`, if that thread is not running and cannot be started.
    pub fn on_over_limit(&self, callback: impl FnMut() + Send + 'static) -> OverLimitGuard {
        let watch = Watch::new(&self.0, callback).expect("cannot start the thread for accounts' callbacks");
        OverLimitGuard { _watch: watch }
    }
}

impl fmt::Debug for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        describe(&self.0, "Account", f)
    }
}

fn describe(account: &Handle, title: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.debug_struct(title)
        .field("name", &account.id().name().as_ref().map_or("", |name| name.as_str()))
        .field("live_bytes", &account.live_bytes())
        .finish_non_exhaustive()
}

/// Keeps the callback of [`Account::on_over_limit`] in force, and its account open.
///
/// Dropping it waits for a call that is under way, and no call starts afterwards. So do not drop it while
/// holding a lock that the callback takes.
#[must_use = "the callback is cancelled when this is dropped"]
pub struct OverLimitGuard {
    _watch: Watch,
}

impl fmt::Debug for OverLimitGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OverLimitGuard").finish_non_exhaustive()
    }
}

/// Keeps its thread in an [`Account`]. It cannot move to another thread:
///
/// ```compile_fail
/// fn needs_send(_: impl Send) {}
/// needs_send(rseq_alloc::Account::new("acme").enter());
/// ```
#[must_use = "the thread leaves the account when this is dropped"]
pub struct Entered<'a> {
    account: &'a Handle,
    outer: AccountId,
    on_this_thread: PhantomData<*const ()>,
}

impl<'a> Entered<'a> {
    #[inline]
    fn new(account: &'a Handle) -> Self {
        Self { account, outer: accounts::enter(account.id()), on_this_thread: PhantomData }
    }
}

impl Drop for Entered<'_> {
    #[inline]
    fn drop(&mut self) {
        accounts::enter(self.outer);
        self.account.wake_if_over();
    }
}

impl fmt::Debug for Entered<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        describe(self.account, "Entered", f)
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
