//! Accounts that hold nothing.

#[derive(Clone, Copy, Debug)]
#[repr(transparent)]
pub struct AccountId(usize);

impl AccountId {
    pub const NONE: Self = Self(0);

    pub fn open(_name: &str) -> Option<Self> {
        Some(Self::NONE)
    }

    pub fn close(self) {}

    pub fn live_bytes(self) -> usize {
        0
    }

    pub fn peak_bytes(self) -> usize {
        0
    }

    pub fn name(self) -> Option<String> {
        None
    }
}

pub fn enter(_account: AccountId) -> AccountId {
    AccountId::NONE
}

pub fn thread_allocated_bytes() -> u64 {
    0
}

pub fn thread_freed_bytes() -> u64 {
    0
}
