//! A snapshot as a flame graph, in which width stands for bytes. `inferno` draws it.

use std::collections::BTreeMap;

use inferno::flamegraph::{self, Options, TextTruncateDirection};

use super::recognise::FLAME_GRAPH_MARK;
use super::symbols::printable;
use super::{Room, Site, Snapshot, notice};

/// What a graph shows: its heading, and a site's bytes.
pub struct Measure(&'static str, fn(&Site) -> i64);

pub const LIVE: Measure = Measure("Live heap", |site| site.live.bytes);
pub const ALLOCATED: Measure = Measure("Allocated", |site| site.allocated.bytes);

pub fn draw(snapshot: &Snapshot, Measure(heading, bytes_of): Measure, room: Room) -> String {
    let symbols = snapshot.symbols(room);
    let mut sums = BTreeMap::<_, i64>::new();
    for (key, site) in &snapshot.sites {
        let account = snapshot.is_split_by_account.then_some(&*key.account);
        *sums.entry((account, &*key.stack)).or_default() += bytes_of(site);
    }
    let stacks = sums.into_iter().filter(|&(_, bytes)| bytes > 0).map(|((account, stack), bytes)| {
        // The quotes keep a name from ending like one of `inferno`'s annotations.
        let root = account
            .map(|name| if name.is_empty() { "no account".into() } else { format!("account '{name}'") });
        let names = symbols.allocation_site(stack).into_iter().rev().map(|frame| symbols.name(frame));
        (root.into_iter().chain(names).collect(), bytes)
    });
    render(heading, stacks)
}

/// Each stack runs from the outermost function inward, and has its bytes.
fn render(heading: &str, stacks: impl Iterator<Item = (Vec<String>, i64)>) -> String {
    let (mut lines, mut total) = (Vec::new(), 0i64);
    for (names, bytes) in stacks {
        let names: Vec<_> = names.iter().map(|name| as_one_frame(name)).collect();
        lines.push(format!("{} {bytes}", if names.is_empty() { "unknown".into() } else { names.join(";") }));
        total = total.saturating_add(bytes);
    }
    let mut options = Options::default();
    options.title = format!("{heading}: {}", size(total));
    options.count_name = "bytes".into();
    options.notes = FLAME_GRAPH_MARK.into();
    // A name keeps its colour from one graph to the next, and its end says more than its start.
    options.deterministic = true;
    options.text_truncate_direction = TextTruncateDirection::Left;
    let mut svg = Vec::new();
    // Without stacks `inferno` would call the program's logger, which may be what is allocating.
    if lines.is_empty()
        || flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), &mut svg).is_err()
    {
        return notice(&options.title);
    }
    String::from_utf8_lossy(&svg).into_owned()
}

/// In `inferno`'s input a semicolon ends a frame, a space before a number starts a count, and `# `
/// starts a comment. Characters that look the same take their places.
fn as_one_frame(name: &str) -> String {
    const LIKE_SEMICOLON: &str = "\u{37e}";
    const LIKE_SPACE: &str = "\u{a0}";
    let name = printable(name.trim()).replace(';', LIKE_SEMICOLON).replace("# ", &format!("#{LIKE_SPACE}"));
    match name.rsplit_once(' ') {
        Some((head, tail)) if tail.chars().all(|c| c.is_ascii_digit() || c == '.') => {
            format!("{head}{LIKE_SPACE}{tail}")
        }
        _ => name,
    }
}

fn size(bytes: i64) -> String {
    let power = (bytes.max(1).ilog2() / 10).clamp(1, 4);
    let unit = ["K", "M", "G", "T"][power as usize - 1];
    format!("{:.1} {unit}iB", bytes as f64 / (1u64 << (10 * power)) as f64)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::heap::profiling::report::recognise::{BYTES_NEEDED, is_profile};

    fn graph_of(stacks: &[(&[&str], i64)]) -> String {
        let owned = |names: &[&str]| names.iter().map(|&name| name.into()).collect();
        render("Live heap", stacks.iter().map(|&(names, bytes)| (owned(names), bytes)))
    }

    #[test]
    fn odd_names_stay_text_and_widths_follow_bytes() {
        let odd = "</title><script>a && b\0\x1b]]>é";
        let svg = graph_of(&[(&["# main", odd], 3000), (&["# main", "f<[u8; 4]> 12"], 1000)]);
        assert!(!svg.contains("<script>a") && !svg.contains(['\0', '\x1b']), "{svg}");
        let escaped = "&lt;script&gt;a &amp;&amp; b\u{fffd}\u{fffd}]]&gt;é (3,000 bytes, 75.00%)";
        assert!(svg.contains(escaped), "{svg}");
        assert!(svg.contains("<title>f&lt;[u8\u{37e} 4]&gt;\u{a0}12 (1,000 bytes, 25.00%)"), "{svg}");
        assert!(svg.contains("width=\"75.0000%\"") && svg.contains("width=\"25.0000%\""), "{svg}");
    }

    #[test]
    fn a_graph_can_be_zoomed_and_searched_and_is_known_again() {
        let svg = graph_of(&[(&["main"], 1 << 20)]);
        assert!(svg.contains("Reset Zoom") && svg.contains("Search") && svg.contains("Live heap: 1.0 MiB"));
        assert!(is_profile(&svg.as_bytes()[..BYTES_NEEDED as usize]));
    }

    #[test]
    fn an_empty_profile_is_still_a_picture() {
        let svg = graph_of(&[]);
        assert!(svg.contains("Live heap: 0.0 KiB") && is_profile(svg.as_bytes()), "{svg}");
    }
}
