//! The number of an arena.

/// Its number is always below [`Self::COUNT`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ArenaId(u16);

impl ArenaId {
    /// The most arenas that a process can have. More CPUs than this, all busy, pass them around.
    pub const COUNT: usize = 2048;
    pub const FIRST: Self = Self(0);
    /// No CPU leases this one.
    pub const RESERVED: Self = Self(Self::COUNT as u16 - 1);

    #[inline]
    pub const fn wrapping(number: usize) -> Self {
        Self((number % Self::COUNT) as u16)
    }

    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize % Self::COUNT
    }
}
