//! What the kernel says about this process. Each answer is `None` without `/proc`.
//!
//! `/proc/self` is the main thread's. Once that has ended it still counts the threads, but shows no memory.

use super::file::find_in_lines;
use super::memory::page_size;
use super::stack::on_spare_stack;

/// An allocation may be what asks.
fn find_in(path: core::fmt::Arguments<'_>, answer: fn(&str) -> Option<usize>) -> Option<usize> {
    on_spare_stack(|| find_in_lines(path, answer))
}

/// The process's threads.
pub fn thread_count() -> Option<usize> {
    find_in(format_args!("/proc/self/status"), |line| line.strip_prefix("Threads:")?.trim().parse().ok())
}

/// The resident memory that is neither a file's nor shared.
pub fn anonymous_resident_bytes() -> Option<usize> {
    find_in(format_args!("/proc/thread-self/statm"), |line| {
        let mut pages = line.split(' ').skip(1).map(|field| field.parse::<usize>().ok());
        let (resident, shared) = (pages.next()??, pages.next()??);
        resident.saturating_sub(shared).checked_mul(page_size())
    })
}
