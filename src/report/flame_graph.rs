//! A snapshot as a flame graph: a plain SVG with no script, in which width stands for bytes.

use std::collections::BTreeMap;

use svg::node::element::{Group, Rectangle, Text, Title};
use svg::{Document, Node};

use super::symbols::printable;
use super::{Site, Snapshot};

const WIDTH: f64 = 1200.0;
const MARGIN: f64 = 10.0;
const HEADING_HEIGHT: usize = 36;
const ROW_HEIGHT: usize = 18;
/// Of the 12-pixel monospace font.
const LETTER_WIDTH: f64 = 7.3;
/// Narrower frames could not be seen, so they are left out.
const NARROWEST: f64 = 0.5;

/// What a graph shows: its heading, and a site's bytes.
pub struct Measure(&'static str, fn(&Site) -> i64);

pub const LIVE: Measure = Measure("Live heap", |site| site.live.bytes);
pub const ALLOCATED: Measure = Measure("Allocated", |site| site.allocated.bytes);

/// A function, as reached by one chain of callers.
#[derive(Default)]
struct Call {
    bytes: i64,
    callees: BTreeMap<String, Call>,
}

impl Call {
    /// `names` run from the outermost function inward.
    fn add(&mut self, names: impl Iterator<Item = String>, bytes: i64) {
        self.bytes += bytes;
        names.fold(self, |caller, name| {
            let call = caller.callees.entry(name).or_default();
            call.bytes += bytes;
            call
        });
    }
}

/// A call's place in the picture.
struct Bar<'a> {
    name: &'a str,
    call: &'a Call,
    left: f64,
    row: usize,
}

pub fn draw(snapshot: &Snapshot, Measure(heading, bytes_of): Measure) -> String {
    let (symbols, mut root) = (snapshot.symbols(), Call::default());
    for (stack, site) in snapshot.sites.iter().filter(|(_, site)| bytes_of(site) > 0) {
        root.add(
            symbols.allocation_site(stack).into_iter().rev().map(|frame| symbols.name(frame)),
            bytes_of(site),
        );
    }
    render(heading, &root)
}

fn render(heading: &str, root: &Call) -> String {
    let width_of = |call: &Call| (WIDTH - 2.0 * MARGIN) * call.bytes as f64 / root.bytes.max(1) as f64;
    let (mut bars, mut done) = (vec![Bar { name: "all", call: root, left: MARGIN, row: 0 }], 0);
    while let Some(&Bar { call, mut left, row, .. }) = bars.get(done) {
        for (name, call) in &call.callees {
            if width_of(call) >= NARROWEST {
                bars.push(Bar { name, call, left, row: row + 1 });
            }
            left += width_of(call);
        }
        done += 1;
    }
    let rows = bars.last().map_or(0, |bar| bar.row) + 1;
    let height = HEADING_HEIGHT + (rows + 1) * ROW_HEIGHT;
    let mut document = Document::new()
        .set("viewBox", (0, 0, WIDTH, height))
        .set("font-family", "monospace")
        .set("font-size", 12)
        .add(Rectangle::new().set("width", WIDTH).set("height", height).set("fill", "#fff"))
        .add(
            Text::new(format!("{heading}: {}", size(root.bytes)))
                .set("x", MARGIN)
                .set("y", 24)
                .set("font-size", 16),
        );
    for bar in &bars {
        let top = HEADING_HEIGHT + (rows - 1 - bar.row) * ROW_HEIGHT;
        document.append(element(bar, top, width_of(bar.call), root.bytes));
    }
    document.to_string() + "\n"
}

fn element(bar: &Bar<'_>, top: usize, width: f64, total: i64) -> Group {
    let (name, bytes, pixels) = (printable(bar.name), bar.call.bytes, |length: f64| format!("{length:.1}"));
    let shape =
        Rectangle::new().set("x", pixels(bar.left)).set("y", top).set("rx", 2).set("fill", colour(&name));
    let mut group = Group::new()
        .add(Title::new(format!(
            "{name} ({}, {:.1}%)",
            size(bytes),
            100.0 * bytes as f64 / total.max(1) as f64
        )))
        .add(shape.set("width", pixels((width - 1.0).max(NARROWEST))).set("height", ROW_HEIGHT - 1));
    let room = ((width - 6.0) / LETTER_WIDTH) as usize;
    if room >= 3 {
        // A name's end says more than its start.
        let label = match name.chars().count().checked_sub(room) {
            Some(excess @ 1..) => "…".chars().chain(name.chars().skip(excess + 1)).collect(),
            _ => name,
        };
        group.append(Text::new(label).set("x", pixels(bar.left + 3.0)).set("y", top + 13));
    }
    group
}

/// A warm colour that a name keeps from one graph to the next.
fn colour(name: &str) -> String {
    let hash = name.bytes().fold(0u32, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
    format!("#f5{:02x}{:02x}", 140 + hash % 80, 80 + hash / 80 % 40)
}

fn size(bytes: i64) -> String {
    let power = (bytes.max(1).ilog2() / 10).clamp(1, 4);
    format!(
        "{:.1} {}iB",
        bytes as f64 / (1u64 << (10 * power)) as f64,
        ["K", "M", "G", "T"][power as usize - 1]
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn odd_names_stay_text_and_widths_follow_bytes() {
        let mut root = Call::default();
        root.add(["main", "</title><script>a && \"b\"\0\x1b]]>é"].map(String::from).into_iter(), 3 << 20);
        root.add(["main", "other"].map(String::from).into_iter(), 1 << 20);
        let svg = render("Live heap", &root);
        assert!(!svg.contains("<script") && !svg.contains(['\0', '\x1b']) && !svg.contains("]]>"), "{svg}");
        assert!(
            svg.contains("&lt;script&gt;a &amp;&amp; \"b\"\u{fffd}\u{fffd}]]&gt;é (3.0 MiB, 75.0%)"),
            "{svg}"
        );
        assert!(svg.contains("width=\"884.0\"") && svg.contains("width=\"294.0\""), "{svg}");
    }

    #[test]
    fn an_empty_profile_is_still_a_picture() {
        let svg = render("Live heap", &Call::default());
        assert!(svg.contains("Live heap: 0.0 KiB") && !svg.contains("NaN"), "{svg}");
    }
}
