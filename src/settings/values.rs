//! The values of settings, as people type them. Each function gives `None` for a bad one.

use core::fmt::Display;
use core::time::Duration;

use super::pattern::Pattern;
use super::{Backend, HugePages, ModeChoice, Moment, Signal, StatsAtExit, Upkeep};

/// The meaning of the first word that `text` spells, in any case and with any separators.
fn one_of<T: Copy>(text: &str, words: &[(&[&str], T)]) -> Option<T> {
    let letters = || text.bytes().filter(|byte| !b"-_ ".contains(byte)).map(|byte| byte.to_ascii_lowercase());
    let spelled = |spellings: &[&str]| {
        !text.starts_with('-') && spellings.iter().any(|word| letters().eq(word.bytes()))
    };
    words.iter().find(|(spellings, _)| spelled(spellings)).map(|&(_, meaning)| meaning)
}

pub fn mode(text: &str) -> Option<ModeChoice> {
    use ModeChoice::{Auto, PerCpu, PerThread};
    one_of(text, &[(&["auto"], Auto), (&["percpu"], PerCpu), (&["perthread"], PerThread)])
}

pub fn backend(text: &str) -> Option<Backend> {
    one_of(text, &[(&["legacy"], Backend::Legacy), (&["hugepage", "hugepages"], Backend::HugePage)])
}

pub fn huge_pages(text: &str) -> Option<HugePages> {
    use HugePages::{Always, Never, WhileQuick};
    let switched = switch(text).map(|on| if on { WhileQuick } else { Never });
    switched.or_else(|| one_of(text, &[(&["always"], Always), (&["auto"], WhileQuick), (&["never"], Never)]))
}

pub fn stats(text: &str) -> Option<StatsAtExit> {
    let switched = switch(text).map(|on| if on { StatsAtExit::Totals } else { StatsAtExit::Off });
    switched.or_else(|| one_of(text, &[(&["detailed"], StatsAtExit::Detailed)]))
}

pub fn moment(text: &str) -> Option<Moment> {
    one_of(text, &[(&["live", "heap"], Moment::Now), (&["peak"], Moment::Peak)])
}

pub fn upkeep(text: &str) -> Option<Upkeep> {
    let switched = switch(text).map(|on| if on { Upkeep::On } else { Upkeep::Off });
    switched.or_else(|| one_of(text, &[(&["auto"], Upkeep::Auto)]))
}

pub fn switch(text: &str) -> Option<bool> {
    one_of(text, &[(&["1", "true", "on", "yes"], true), (&["0", "false", "off", "no"], false)])
}

/// A decimal number times the unit that follows it, rounded down.
fn quantity(text: &str, units: &[(&[&str], u64)]) -> Option<u64> {
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let unit = one_of(unit, units)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let scale = 10u128.checked_pow(u32::try_from(fraction.len()).ok()?)?;
    let mut digits = whole.chars().chain(fraction.chars()).peekable();
    digits.peek()?;
    let scaled =
        digits.try_fold(0u128, |sum, digit| sum.checked_mul(10)?.checked_add(digit.to_digit(10)?.into()))?;
    u64::try_from(scaled.checked_mul(unit.into())? / scale).ok()
}

/// Units count in powers of 1,024, with or without the `i`.
pub fn size(text: &str) -> Option<usize> {
    let units: [(&[&str], u64); 5] = [
        (&["", "b", "bytes"], 1),
        (&["k", "kb", "ki", "kib"], 1 << 10),
        (&["m", "mb", "mi", "mib"], 1 << 20),
        (&["g", "gb", "gi", "gib"], 1 << 30),
        (&["t", "tb", "ti", "tib"], 1 << 40),
    ];
    quantity(text, &units)?.try_into().ok()
}

pub fn mean(text: &str) -> Option<usize> {
    size(text).filter(|&bytes| bytes > 0)
}

/// A bare number is seconds.
fn time(text: &str) -> Option<Duration> {
    let units: [(&[&str], u64); 4] = [
        (&["ms"], 1),
        (&["", "s", "sec", "secs", "second", "seconds"], 1000),
        (&["m", "min", "mins", "minute", "minutes"], 60_000),
        (&["h", "hour", "hours"], 3_600_000),
    ];
    quantity(text, &units).map(Duration::from_millis)
}

pub fn interval(text: &str) -> Option<Duration> {
    time(text).filter(|time| !time.is_zero())
}

pub fn keeping_time(text: &str) -> Option<Duration> {
    const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);
    time(text).filter(|&time| time <= WEEK)
}

/// `usize::MAX` is no limit. So is zero, since a heap of no bytes is never what anyone means.
pub fn limit(text: &str) -> Option<usize> {
    let bytes = one_of(text, &[(&["none", "off", "max", "unlimited"], 0)]).or_else(|| size(text))?;
    let is_rounded_to_zero = bytes == 0 && text.contains(|digit| ('1'..='9').contains(&digit));
    (!is_rounded_to_zero).then_some(if bytes == 0 { usize::MAX } else { bytes })
}

/// What someone may have meant by a bare number that is too few bytes for an amount of heap. `None` for
/// any other text. The setting may take a `share` as well as a size.
pub fn likely_meaning(text: &str, share: bool) -> Option<impl Display> {
    const FEWEST_BYTES_MEANT: u64 = 64 << 10;
    let hundredths = quantity(text, &[(&[""], 100)]).filter(|&hundredths| hundredths > 0)?;
    (hundredths < FEWEST_BYTES_MEANT * 100).then_some(crate::display::from_fn(move |f| match hundredths {
        ..100 if share => write!(f, "{hundredths}%"),
        100 if share => write!(f, "100% or 1G"),
        _ if hundredths % 100 != 0 => write!(f, "{text}G"),
        ..=10_000 if share => write!(f, "{text}%, {text}M or {text}G"),
        _ => write!(f, "{text}M"),
    }))
}

/// From 1% to 100%, rounded down.
pub fn percent(text: &str) -> Option<u8> {
    quantity(text, &[(&["%"], 1)])?.try_into().ok().filter(|percent| (1..=100).contains(percent))
}

/// Only signals that neither report a fault nor are the usual way to end a process.
pub fn signal(text: &str) -> Option<Signal> {
    const NAMED: [(&[&str], u8); 6] = [
        (&["hup", "sighup"], 1),
        (&["quit", "sigquit"], 3),
        (&["usr1", "sigusr1"], 10),
        (&["usr2", "sigusr2"], 12),
        (&["urg", "sigurg"], 23),
        (&["winch", "sigwinch"], 28),
    ];
    // libc keeps the real-time signals below these for itself.
    const REAL_TIME: core::ops::RangeInclusive<u8> = 35..=64;
    let is_allowed = |number: &u8| REAL_TIME.contains(number) || NAMED.iter().any(|named| named.1 == *number);
    one_of(text, &NAMED).or_else(|| text.parse().ok().filter(is_allowed)).map(Signal)
}

/// Whoever writes `on` or `1` does not mean a file of that name.
pub fn path(text: &str) -> Option<Pattern> {
    Pattern::new(text).filter(|_| switch(text).is_none())
}

/// Lets a setting be turned off as well, which gives `Some(None)`.
pub fn or_off<T>(parse: fn(&str) -> Option<T>) -> impl Fn(&str) -> Option<Option<T>> {
    move |text| {
        let is_off = switch(text) == Some(false) || text.eq_ignore_ascii_case("none");
        if is_off { Some(None) } else { parse(text).map(Some) }
    }
}
