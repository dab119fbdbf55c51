//! The `RSEQ_ALLOC_*` environment variables, read without allocating.

use core::time::Duration;

use crate::system::file::Path;
use crate::system::message::warn;
use crate::system::process::for_each_variable;
use crate::system::syscall::syscall;

const PREFIX: &[u8] = b"RSEQ_ALLOC_";

/// The front end that the environment asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ModeChoice {
    Auto,
    PerCpu,
    PerThread,
}

/// The page heap's placement policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    Legacy,
    HugePage,
}

/// When the heap may ask for transparent huge pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HugePages {
    Never,
    WhileQuick,
    Always,
}

/// When the allocator may run a thread for upkeep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Upkeep {
    /// Only in a process that has threads of its own.
    Auto,
    On,
    Off,
}

/// What the environment said at start-up. `None` leaves the choice to the allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub mode: ModeChoice,
    pub backend: Backend,
    pub stats: bool,
    pub upkeep: Upkeep,
    /// The longest that free memory is kept for demand that may come back.
    pub keep_free: Duration,
    pub huge_pages: HugePages,
    pub max_per_cpu_cache_bytes: Option<usize>,
    pub max_total_thread_cache_bytes: Option<usize>,
    pub soft_limit: Option<usize>,
    /// The share of the control group's limit that is the soft limit, unless that is set in bytes.
    pub soft_limit_percent: u8,
    pub hard_limit: Option<usize>,
    /// A pattern, in which `%` starts a placeholder.
    pub profile: Option<Path>,
    pub profile_interval: Option<Duration>,
    pub sample_bytes: usize,
    pub guard: bool,
    pub guard_bytes: usize,
}

struct Variable {
    name: &'static str,
    accepted: &'static str,
    /// The cargo feature that it needs, if this build lacks that.
    missing_feature: Option<&'static str>,
    /// `None` for a bad value, which changes nothing.
    read: fn(&mut Settings, &str) -> Option<()>,
}

const SWITCH: &str = "1, true, on, yes, 0, false, off or no";
const SIZE: &str = "a size such as 65536, 64M, 64 MiB or 1.5g";
const LIMIT: &str = "none, or a size such as 512M, 2 GiB or 1.5g";
const MEAN: &str = "a size above zero, such as 4096, 512k or 2 MiB";

macro_rules! variables {
    ($($name:literal $(if $feature:literal)? => $field:ident, $parse:expr, $accepted:expr;)*) => {
        const VARIABLES: &[Variable] = &[$(Variable {
            name: $name,
            accepted: $accepted,
            missing_feature: $(if !cfg!(feature = $feature) { Some($feature) } else)? { None },
            read: |settings, text| $parse(text).map(|value| settings.$field = value.into()),
        }),*];
    };
}

variables! {
    "MODE" => mode, mode, "auto, percpu or perthread";
    "BACKEND" => backend, backend, "legacy or hugepage";
    "STATS" => stats, switch, SWITCH;
    "UPKEEP" => upkeep, upkeep, "auto, on or off";
    "HUGE_PAGES" => huge_pages, huge_pages, "always, on or off";
    "MAX_PER_CPU_CACHE_BYTES" => max_per_cpu_cache_bytes, size, SIZE;
    "MAX_TOTAL_THREAD_CACHE_BYTES" => max_total_thread_cache_bytes, size, SIZE;
    "SOFT_LIMIT" => soft_limit, limit, LIMIT;
    "HARD_LIMIT" => hard_limit, limit, LIMIT;
    "PROFILE" if "profiling" => profile, pattern, "a path in UTF-8, of at most 767 bytes";
    "PROFILE_INTERVAL" if "profiling" => profile_interval, interval, "a time such as 30, 500ms, 10s, 5 min or 1h";
    "SAMPLE_BYTES" if "profiling" => sample_bytes, mean, MEAN;
    "GUARD" if "profiling" => guard, switch, SWITCH;
    "GUARD_BYTES" if "profiling" => guard_bytes, mean, MEAN;
}

impl Settings {
    pub const DEFAULT: Self = Self {
        mode: ModeChoice::Auto,
        backend: Backend::Legacy,
        stats: false,
        upkeep: Upkeep::Auto,
        keep_free: Duration::from_secs(30),
        huge_pages: HugePages::WhileQuick,
        max_per_cpu_cache_bytes: None,
        max_total_thread_cache_bytes: None,
        soft_limit: None,
        soft_limit_percent: 80,
        hard_limit: None,
        profile: None,
        profile_interval: None,
        sample_bytes: 2 << 20,
        guard: false,
        guard_bytes: 8 << 20,
    };

    /// Reads the environment, with one warning for each variable that it cannot use.
    pub fn from_environment() -> Self {
        let mut settings = Self::DEFAULT;
        for_each_variable(|entry| settings.read(entry));
        if settings.profile_interval.is_some() && settings.profile.is_none() {
            warn(format_args!("ignoring RSEQ_ALLOC_PROFILE_INTERVAL; it needs a path in RSEQ_ALLOC_PROFILE"));
        }
        settings
    }

    fn read(&mut self, entry: &[u8]) {
        let mut parts = entry.splitn(2, |&byte| byte == b'=');
        let (full_name, value) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
        let Some(name) = full_name.strip_prefix(PREFIX) else { return };
        let Some(variable) = VARIABLES.iter().find(|variable| variable.name.as_bytes() == name) else {
            let names = crate::display::from_fn(|f| {
                VARIABLES.iter().try_for_each(|known| write!(f, " {}", known.name))
            });
            let name = full_name.escape_ascii();
            return warn(format_args!(
                "ignoring unknown setting {name}; after RSEQ_ALLOC_ comes one of:{names}"
            ));
        };
        let text = core::str::from_utf8(value).map(|text| text.trim().trim_matches(['"', '\'']).trim());
        // An empty value is how a shell or a unit file unsets a variable.
        if text == Ok("") {
            return;
        }
        if let Some(feature) = variable.missing_feature {
            let name = full_name.escape_ascii();
            warn(format_args!("ignoring {name}; it needs a build with the cargo feature `{feature}`"));
        } else if text.ok().and_then(|text| (variable.read)(self, text)).is_none() {
            let (name, value) = (full_name.escape_ascii(), value.escape_ascii());
            warn(format_args!("ignoring {name}={value}; expected {}", variable.accepted));
        }
    }
}

/// The meaning of the first word that `text` spells, in any case and with any separators.
fn one_of<T: Copy>(text: &str, words: &[(&[&str], T)]) -> Option<T> {
    let letters = || text.bytes().filter(|byte| !b"-_ ".contains(byte)).map(|byte| byte.to_ascii_lowercase());
    let spelled = |spellings: &[&str]| {
        !text.starts_with('-') && spellings.iter().any(|word| letters().eq(word.bytes()))
    };
    words.iter().find(|(spellings, _)| spelled(spellings)).map(|&(_, meaning)| meaning)
}

fn mode(text: &str) -> Option<ModeChoice> {
    use ModeChoice::{Auto, PerCpu, PerThread};
    one_of(text, &[(&["auto"], Auto), (&["percpu"], PerCpu), (&["perthread"], PerThread)])
}

fn backend(text: &str) -> Option<Backend> {
    one_of(text, &[(&["legacy"], Backend::Legacy), (&["hugepage", "hugepages"], Backend::HugePage)])
}

fn huge_pages(text: &str) -> Option<HugePages> {
    let switched = switch(text).map(|on| if on { HugePages::WhileQuick } else { HugePages::Never });
    switched.or_else(|| one_of(text, &[(&["always"], HugePages::Always)]))
}

fn upkeep(text: &str) -> Option<Upkeep> {
    let switched = switch(text).map(|on| if on { Upkeep::On } else { Upkeep::Off });
    switched.or_else(|| one_of(text, &[(&["auto"], Upkeep::Auto)]))
}

fn switch(text: &str) -> Option<bool> {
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
fn size(text: &str) -> Option<usize> {
    let units: [(&[&str], u64); 5] = [
        (&["", "b", "bytes"], 1),
        (&["k", "kb", "ki", "kib"], 1 << 10),
        (&["m", "mb", "mi", "mib"], 1 << 20),
        (&["g", "gb", "gi", "gib"], 1 << 30),
        (&["t", "tb", "ti", "tib"], 1 << 40),
    ];
    quantity(text, &units)?.try_into().ok()
}

fn mean(text: &str) -> Option<usize> {
    size(text).filter(|&bytes| bytes > 0)
}

/// A bare number is seconds.
fn interval(text: &str) -> Option<Duration> {
    let units: [(&[&str], u64); 4] = [
        (&["ms"], 1),
        (&["", "s", "sec", "secs", "second", "seconds"], 1000),
        (&["m", "min", "mins", "minute", "minutes"], 60_000),
        (&["h", "hour", "hours"], 3_600_000),
    ];
    quantity(text, &units).filter(|&milliseconds| milliseconds > 0).map(Duration::from_millis)
}

/// A relative path is fixed now, since a daemon changes its directory before it exits.
fn pattern(text: &str) -> Option<Path> {
    let mut buffer = [0u8; 768];
    // SAFETY: the kernel writes at most the length of the buffer.
    let length = unsafe { syscall(libc::SYS_getcwd, [buffer.as_mut_ptr() as usize, buffer.len()]) };
    let directory = length.ok().and_then(|length| core::str::from_utf8(&buffer[..length - 1]).ok());
    let absolute = directory
        .filter(|directory| directory.starts_with('/') && !text.starts_with('/'))
        .and_then(|directory| {
            let escaped = crate::display::from_fn(|f| {
                directory
                    .split_inclusive('%')
                    .try_for_each(|part| write!(f, "{part}{}", if part.ends_with('%') { "%" } else { "" }))
            });
            Path::new(format_args!("{escaped}/{text}"))
        });
    absolute.or_else(|| Path::new(format_args!("{text}")))
}

/// Zero is no limit too, since a heap of no bytes is never what anyone means.
fn limit(text: &str) -> Option<usize> {
    one_of(text, &[(&["none", "off", "max", "unlimited", "0"], usize::MAX)]).or_else(|| size(text))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(entries: &[&str]) -> Settings {
        let mut settings = Settings::DEFAULT;
        entries.iter().for_each(|entry| settings.read(entry.as_bytes()));
        settings
    }

    #[test]
    fn words_are_read_as_people_type_them() {
        for text in ["perthread", "Per-Thread", " per_thread ", "\"PER THREAD\"", " 'perthread'\r"] {
            assert_eq!(after(&[&format!("RSEQ_ALLOC_MODE={text}")]).mode, ModeChoice::PerThread, "{text}");
        }
        assert_eq!(["1", "TRUE", "On", "yes"].map(switch), [Some(true); 4]);
        assert_eq!(["0", "False", "off", "NO"].map(switch), [Some(false); 4]);
        assert_eq!(["2", "-1", "enable"].map(switch), [None; 3]);
    }

    #[test]
    fn sizes_are_read_as_people_type_them() {
        assert_eq!(["67108864", "64M", "64 MiB", "64mb", "65536 Ki"].map(size), [Some(64 << 20); 5]);
        assert_eq!(["1.5g", ".5k", "2.K"].map(size), [Some(3 << 29), Some(512), Some(2048)]);
        assert_eq!(["", ".", "M", "-1", "1.2.3", "12 parsecs", "1,5g", "99999999999T"].map(size), [None; 8]);
        assert_eq!(["none", "0", "1k"].map(limit), [Some(usize::MAX), Some(usize::MAX), Some(1024)]);
    }

    #[test]
    fn times_are_read_as_people_type_them() {
        assert_eq!(
            ["90", "90s", "1.5 min", "90000MS", ".025h"].map(interval),
            [Some(Duration::from_secs(90)); 5]
        );
        assert_eq!(["0", "0.1ms", "-5", "soon", "5 MiB"].map(interval), [None; 5]);
    }

    #[test]
    fn bad_empty_and_foreign_entries_change_nothing() {
        let entries =
            ["RSEQ_ALLOC_MODE=fast", "RSEQ_ALLOC_UPKEEP=", "RSEQ_ALLOC_MOOD=perthread", "MODE=perthread"];
        assert_eq!(after(&entries), Settings::DEFAULT);
    }
}
