//! How much of the process's memory the kernel has put in huge pages.

use core::time::Duration;

use crate::system::clock::now;
use crate::system::file::find_in_lines;
use crate::system::relaxed::Relaxed;

/// The kernel walks the page tables to answer. A walk longer than this is not repeated at once.
const SLOW_WALK: Duration = Duration::from_millis(2);
/// A slow walk's answer stands for this many times as long as it took.
const REST_PER_WALK: u32 = 200;

static ANONYMOUS: Relaxed<usize> = Relaxed::new(0);
static HUGE: Relaxed<usize> = Relaxed::new(0);
static STANDS_UNTIL_MS: Relaxed<u64> = Relaxed::new(0);

/// The bytes of resident anonymous memory, and those of them that are in huge pages.
pub fn coverage() -> Option<(usize, usize)> {
    let start = now();
    if start >= Duration::from_millis(STANDS_UNTIL_MS.get()) {
        let (anonymous, huge) = ask_kernel()?;
        ANONYMOUS.set(anonymous);
        HUGE.set(huge);
        let walk = now().saturating_sub(start);
        if walk > SLOW_WALK {
            STANDS_UNTIL_MS.set((start + walk * REST_PER_WALK).as_millis() as u64);
        }
    }
    let anonymous = ANONYMOUS.get();
    Some((anonymous, HUGE.get().min(anonymous)))
}

fn ask_kernel() -> Option<(usize, usize)> {
    let (mut anonymous, mut huge) = (None, None);
    find_in_lines(format_args!("/proc/thread-self/smaps_rollup"), |line| {
        let bytes =
            |name| Some(line.strip_prefix(name)?.strip_suffix("kB")?.trim().parse::<usize>().ok()? << 10);
        anonymous = anonymous.or(bytes("Anonymous:"));
        huge = huge.or(bytes("AnonHugePages:"));
        anonymous.zip(huge)
    })
}
