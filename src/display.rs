//! Text that is formatted only when it is printed, and so needs no allocation.

use core::fmt::{Display, Formatter, Result};

/// As `core::fmt::from_fn`, which the oldest supported Rust lacks.
pub fn from_fn(write: impl Fn(&mut Formatter<'_>) -> Result) -> impl Display {
    struct Lazy<F>(F);
    impl<F: Fn(&mut Formatter<'_>) -> Result> Display for Lazy<F> {
        fn fmt(&self, f: &mut Formatter<'_>) -> Result {
            self.0(f)
        }
    }
    Lazy(write)
}
