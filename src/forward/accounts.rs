//! Accounts that hold nothing.

use core::cell::Cell;
use core::sync::atomic::{AtomicUsize, Ordering};
use core::task::Waker;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct AccountId(usize);

impl AccountId {
    pub const NONE: Self = Self(0);

    pub fn name(self) -> Option<String> {
        None
    }
}

#[derive(Clone, PartialEq, Eq)]
#[repr(transparent)]
pub struct Handle(AccountId);

impl Handle {
    pub const NONE: Self = Self(AccountId::NONE);

    pub fn open_child(&self, _name: &str) -> Option<Self> {
        static OPENED: AtomicUsize = AtomicUsize::new(0);
        Some(Self(AccountId(OPENED.fetch_add(1, Ordering::Relaxed) % usize::MAX + 1)))
    }

    pub fn to(id: AccountId) -> Option<Self> {
        (id != AccountId::NONE).then_some(Self(id))
    }

    pub fn id(&self) -> AccountId {
        self.0
    }

    pub fn live_bytes(&self) -> usize {
        0
    }

    pub fn peak_bytes(&self) -> usize {
        0
    }

    pub fn set_limit(&self, bytes: usize) {
        super::control::set_limits(None, Some(bytes));
    }

    pub fn excess(&self) -> Option<(usize, usize)> {
        None
    }

    pub fn wake_if_over(&self) {}

    pub fn set_passes_to_threads(&self, _passes: bool) {}
}

pub struct Sleeper(Handle);

impl Sleeper {
    pub fn new(account: Handle) -> Self {
        Self(account)
    }

    pub fn account(&self) -> &Handle {
        &self.0
    }

    pub fn join(&mut self, _waker: &Waker) {}

    pub fn leave(&mut self) {}
}

/// The callback never runs, but what it owns lasts as long as it would otherwise.
pub struct Watch {
    _function: std::sync::Mutex<Box<dyn FnMut() + Send>>,
}

impl Watch {
    pub fn new(_account: &Handle, function: impl FnMut() + Send + 'static) -> Option<Self> {
        Some(Self { _function: std::sync::Mutex::new(Box::new(function)) })
    }
}

std::thread_local! {
    static CURRENT: Cell<AccountId> = const { Cell::new(AccountId::NONE) };
}

pub fn enter(account: AccountId) -> AccountId {
    CURRENT.replace(account)
}

pub fn current() -> AccountId {
    CURRENT.get()
}

#[allow(dead_code, reason = "only C and `tracing` need it")]
pub fn bookkeeping<T>(work: impl FnOnce() -> T) -> T {
    work()
}

pub fn thread_allocated_bytes() -> u64 {
    0
}

pub fn thread_freed_bytes() -> u64 {
    0
}
