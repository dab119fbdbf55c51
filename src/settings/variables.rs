//! The names of the settings, and reading `NAME=value` into them.

use core::fmt::{self, Display, Formatter};

use super::Settings;
use super::values::{self, or_off};

const PREFIX: &str = "RSEQ_ALLOC_";

const SWITCH: &str = "1, true, on, yes, 0, false, off or no";
const SIZE: &str = "a size such as 65536, 64M, 64 MiB or 1.5g";
const LIMIT: &str =
    "none, a size such as 512M or 2 GiB, or a share of the control group's limit from 1% to 100%";
const MEAN: &str = "a size above zero, such as 4096, 512k or 2 MiB";

struct Variable {
    /// The usual name, and then any others.
    names: &'static [&'static str],
    accepted: &'static str,
    needs_profiling: bool,
    /// A small bare number is surely not meant as bytes, unless the name says so.
    is_amount_of_heap: bool,
    /// The setting without which this one does nothing, and what to say then.
    depends_on: Option<(&'static str, &'static str)>,
    /// `None` for a bad value, which changes nothing.
    read: fn(&mut Settings, &str) -> Option<()>,
}

impl Variable {
    const fn new(
        names: &'static [&'static str],
        read: fn(&mut Settings, &str) -> Option<()>,
        accepted: &'static str,
    ) -> Self {
        Self { names, accepted, needs_profiling: false, is_amount_of_heap: false, depends_on: None, read }
    }

    const fn amount_of_heap(self) -> Self {
        Self { is_amount_of_heap: true, ..self }
    }

    const fn profiling(self) -> Self {
        Self { needs_profiling: true, ..self }
    }

    const fn profiling_with(self, other: &'static str, wanted: &'static str) -> Self {
        Self { depends_on: Some((other, wanted)), ..self.profiling() }
    }

    const fn profile_file(self) -> Self {
        self.profiling_with("PROFILE", "a path in RSEQ_ALLOC_PROFILE")
    }
}

/// The `read` of a variable that has one field.
macro_rules! set {
    ($field:ident, $parse:expr) => {
        |settings, text| $parse(text).map(|value| settings.$field = value.into())
    };
}

#[rustfmt::skip]
const VARIABLES: &[Variable] = &[
    Variable::new(&["MODE"], set!(mode, values::mode), "auto, percpu or perthread"),
    Variable::new(&["BACKEND"], set!(backend, values::backend), "legacy or hugepage"),
    Variable::new(&["STATS"], set!(stats, values::stats), "on, off or detailed"),
    Variable::new(&["UPKEEP"], set!(upkeep, values::upkeep), "auto, on or off"),
    Variable::new(&["KEEP_FREE"], set!(keep_free, values::keeping_time),
        "a time of at most 168h, such as 0, 500ms, 10s or 5 min"),
    Variable::new(&["HUGE_PAGES"], set!(huge_pages, values::huge_pages), "always, on, off or never"),
    Variable::new(&["MAX_PER_CPU_CACHE_BYTES"], set!(max_per_cpu_cache_bytes, values::size), SIZE),
    Variable::new(&["MAX_TOTAL_THREAD_CACHE_BYTES"], set!(max_total_thread_cache_bytes, values::size), SIZE),
    Variable::new(&["SOFT_LIMIT", "SOFT_LIMIT_BYTES"], read_soft_limit, LIMIT).amount_of_heap(),
    Variable::new(&["HARD_LIMIT", "HARD_LIMIT_BYTES"], read_hard_limit, LIMIT).amount_of_heap(),
    Variable::new(&["PROFILE"], set!(profile, or_off(values::path)),
        "off, or a path such as heap.pb.gz, in UTF-8 and of at most 767 bytes").profiling(),
    Variable::new(&["PROFILE_AT_EXIT"], set!(profile_at_exit, values::moment), "live or peak").profile_file(),
    Variable::new(&["PROFILE_INTERVAL"], set!(profile_interval, or_off(values::interval)),
        "off, or a time such as 30, 500ms, 10s, 5 min or 1h").profile_file(),
    Variable::new(&["PROFILE_GROWTH", "PROFILE_GROWTH_BYTES"], set!(profile_growth_bytes, or_off(values::mean)),
        "off, or a size such as 64M or 1 GiB").profile_file().amount_of_heap(),
    Variable::new(&["PROFILE_SIGNAL"], set!(profile_signal, or_off(values::signal)),
        "off, USR1, USR2, HUP, QUIT, URG, WINCH or a number from 35 to 64").profile_file(),
    Variable::new(&["SAMPLE_BYTES"], set!(sample_bytes, values::mean), MEAN)
        .profiling_with("PROFILE", "a path in RSEQ_ALLOC_PROFILE, or a call that starts the profiler"),
    Variable::new(&["GUARD"], set!(guard, values::switch), SWITCH).profiling(),
    Variable::new(&["GUARD_BYTES"], set!(guard_bytes, values::mean), MEAN)
        .profiling_with("GUARD", "RSEQ_ALLOC_GUARD=on"),
];

fn read_soft_limit(settings: &mut Settings, text: &str) -> Option<()> {
    match values::percent(text) {
        Some(percent) => (settings.soft_limit, settings.soft_limit_percent) = (None, percent),
        None => settings.soft_limit = Some(values::limit(text)?),
    }
    Some(())
}

fn read_hard_limit(settings: &mut Settings, text: &str) -> Option<()> {
    let percent = values::percent(text);
    settings.hard_limit = if percent.is_some() { None } else { Some(values::limit(text)?) };
    settings.hard_limit_percent = percent;
    Some(())
}

/// The place in [`VARIABLES`] of the one with this name. It is `const` so that a name in a program's
/// source can be checked by the compiler.
pub const fn position_of(name: &[u8]) -> Option<usize> {
    let mut position = 0;
    while position < VARIABLES.len() {
        let mut names = VARIABLES[position].names;
        while let [known, others @ ..] = names {
            if are_equal(known.as_bytes(), name) {
                return Some(position);
            }
            names = others;
        }
        position += 1;
    }
    None
}

const fn are_equal(left: &[u8], right: &[u8]) -> bool {
    match (left, right) {
        ([first, left @ ..], [second, right @ ..]) => *first == *second && are_equal(left, right),
        _ => left.is_empty() && right.is_empty(),
    }
}

/// Whether this variable and value ask for a limit on the heap.
#[cfg(forwarding)]
pub fn sets_a_limit(name: &str, value: &str) -> bool {
    let position = name.strip_prefix(PREFIX).and_then(|name| position_of(name.as_bytes()));
    let value = unquoted(value);
    position.is_some_and(|position| VARIABLES[position].accepted == LIMIT)
        && !value.is_empty()
        && values::limit(value) != Some(usize::MAX)
}

fn unquoted(value: &str) -> &str {
    value.trim().trim_matches(['"', '\'']).trim()
}

/// Where a setting was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Source,
    Environment,
}

/// Gathers settings. A later entry overrides an earlier one.
pub struct Reader<F> {
    settings: Settings,
    /// Whether each of [`VARIABLES`] has been given a value, even a bad one.
    mentioned: [bool; VARIABLES.len()],
    /// Whether the environment has given it a good one.
    set_by_environment: [bool; VARIABLES.len()],
    /// Gets one line for each setting that cannot be used.
    complain: F,
}

impl<F: FnMut(fmt::Arguments<'_>)> Reader<F> {
    pub fn new(complain: F) -> Self {
        let none = [false; VARIABLES.len()];
        Self { settings: Settings::DEFAULT, mentioned: none, set_by_environment: none, complain }
    }

    /// Reads `RSEQ_ALLOC_NAME=value`, and passes over any other entry.
    pub fn read(&mut self, entry: &[u8], origin: Origin) {
        let mut parts = entry.splitn(2, |&byte| byte == b'=');
        let (name, value) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
        let Some(position) = name.strip_prefix(PREFIX.as_bytes()).map(position_of) else { return };
        let (names_bytes, name) = (name.ends_with(b"_BYTES"), name.escape_ascii());
        let place = if origin == Origin::Source { " in the program's source" } else { "" };
        let Some(position) = position else {
            return (self.complain)(format_args!(
                "ignoring unknown setting {name}{place}; after {PREFIX} comes one of:{KnownNames}"
            ));
        };
        let text = core::str::from_utf8(value).map(unquoted);
        // An empty value is how a shell or a unit file unsets a variable.
        if text == Ok("") {
            return;
        }
        let Variable { read, accepted, needs_profiling, is_amount_of_heap, .. } = VARIABLES[position];
        self.mentioned[position] = true;
        if needs_profiling && !cfg!(feature = "profiling") {
            // Turning off what the build lacks is no mistake.
            if text.ok().and_then(values::switch) != Some(false) {
                (self.complain)(format_args!(
                    "ignoring {name}{place}; it needs a build with the cargo feature `profiling`"
                ));
            }
        } else if let Ok(text) = text
            && is_amount_of_heap
            && (!names_bytes || text.contains('.'))
            && let Some(meant) = values::likely_meaning(text, accepted == LIMIT)
        {
            (self.complain)(format_args!(
                "ignoring {name}={text}{place}; a bare number is bytes, so did you mean {meant}?"
            ));
        } else if text.ok().and_then(|text| read(&mut self.settings, text)).is_some() {
            let is_off = text.ok().and_then(values::switch) == Some(false);
            self.set_by_environment[position] = origin == Origin::Environment && !is_off;
        } else {
            let value = value.escape_ascii();
            (self.complain)(format_args!("ignoring {name}={value}{place}; expected {accepted}"));
        }
    }

    /// The limits that the environment has set to a share of the control group's.
    pub fn shares_of_group(&self) -> impl Iterator<Item = &'static str> {
        let Settings { soft_limit, hard_limit, .. } = self.settings;
        [("SOFT_LIMIT", soft_limit), ("HARD_LIMIT", hard_limit)].into_iter().filter_map(|(name, bytes)| {
            (bytes.is_none() && self.set_by_environment[position_of(name.as_bytes())?]).then_some(name)
        })
    }

    /// Complains of variables that do nothing alone. Settings in the source are spared, since they may
    /// be there for the day when the environment turns profiling on.
    pub fn finish(mut self) -> Settings {
        for (variable, _) in VARIABLES.iter().zip(self.set_by_environment).filter(|(_, set)| *set) {
            if let Some((other, wanted)) = variable.depends_on
                && position_of(other.as_bytes()).is_some_and(|position| !self.mentioned[position])
            {
                (self.complain)(format_args!("{PREFIX}{} does nothing without {wanted}", variable.names[0]));
            }
        }
        if let (Some(soft), Some(hard)) = (self.settings.soft_limit, self.settings.hard_limit)
            && (hard.saturating_add(1)..usize::MAX).contains(&soft)
        {
            (self.complain)(format_args!("{PREFIX}SOFT_LIMIT does nothing above {PREFIX}HARD_LIMIT"));
        }
        self.settings
    }
}

/// The usual name of each variable, with a space before each.
struct KnownNames;

impl Display for KnownNames {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        VARIABLES.iter().try_for_each(|variable| write!(f, " {}", variable.names[0]))
    }
}
