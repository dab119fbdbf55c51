//! *Stranded* memory: the free bytes of spans that a few live objects keep in use.
//!
//! [`Lending`] gives its holes to other classes, [`Purger`] gives its empty pages to the kernel, and
//! [`Relocation`] helps the program to move the live objects out.

mod lending;
mod mixed_spans;
mod purge;
mod relocation;

pub use self::lending::Lending;
pub use self::mixed_spans::MixedSpans;
pub use self::purge::{Purger, Review};
pub use self::relocation::Relocation;
