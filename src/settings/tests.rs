use core::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::pattern::{Fields, Part, Pattern};
use super::values::{interval, keeping_time, limit, percent, signal, size, switch};
use super::variables::{Origin, Reader};
use super::{HugePages, ModeChoice, Settings, Signal, StatsAtExit};

/// The settings and the complaints after these entries, which lack their prefix.
fn read(source: &[&str], environment: &[impl AsRef<[u8]>]) -> (Settings, Vec<String>) {
    let mut lines = Vec::new();
    let mut reader = Reader::new(|line| lines.push(line.to_string()));
    source.iter().for_each(|entry| reader.read(format!("RSEQ_ALLOC_{entry}").as_bytes(), Origin::Source));
    for entry in environment {
        reader.read(&[b"RSEQ_ALLOC_", entry.as_ref()].concat(), Origin::Environment);
    }
    (reader.finish(), lines)
}

#[track_caller]
fn after(environment: &[&str]) -> Settings {
    let (settings, lines) = read(&[], environment);
    assert_eq!(lines, [""; 0]);
    settings
}

#[test]
fn words_are_read_as_people_type_them() {
    for text in ["perthread", "Per-Thread", " per_thread ", "\"PER THREAD\"", " 'perthread'\r"] {
        assert_eq!(after(&[&format!("MODE={text}")]).mode, ModeChoice::PerThread, "{text}");
    }
    assert_eq!(["1", "TRUE", "On", "yes"].map(switch), [Some(true); 4]);
    assert_eq!(["0", "False", "off", "NO"].map(switch), [Some(false); 4]);
    assert_eq!(["2", "-1", "enable"].map(switch), [None; 3]);
    assert_eq!(after(&["HUGE_PAGES=never"]).huge_pages, HugePages::Never);
    assert_eq!(after(&["STATS=Detailed"]).stats, StatsAtExit::Detailed);
    assert_eq!(["USR2", "SIGUSR2", "usr2", "12"].map(signal), [Some(Signal(libc::SIGUSR2 as u8)); 4]);
    assert_eq!(["KILL", "9", "SEGV", "11", "TERM", "32", "65"].map(signal), [None; 7]);
}

#[test]
fn sizes_are_read_as_people_type_them() {
    assert_eq!(["67108864", "64M", "64 MiB", "64mb", "65536 Ki"].map(size), [Some(64 << 20); 5]);
    assert_eq!(["1.5g", ".5k", "2.K"].map(size), [Some(3 << 29), Some(512), Some(2048)]);
    assert_eq!(["", ".", "M", "-1", "1.2.3", "12 parsecs", "1,5g", "99999999999T"].map(size), [None; 8]);
    assert_eq!(["none", "0", "0 MiB"].map(limit), [Some(usize::MAX); 3]);
    assert_eq!(after(&["HARD_LIMIT_BYTES=1k"]).hard_limit, Some(1024));
    assert_eq!(after(&["SOFT_LIMIT_BYTES=2k"]).soft_limit, Some(2048));
    assert_eq!(["75%", "75 %", "75.5%"].map(percent), [Some(75); 3]);
    assert_eq!(["0%", "101%", "331%", "75", "%", "-5%"].map(percent), [None; 6]);
}

#[test]
fn a_bare_number_that_cannot_be_bytes_is_ignored_with_its_likely_meaning() {
    for (entry, meant) in [
        ("SOFT_LIMIT=0.8", "80%?"),
        ("SOFT_LIMIT_BYTES=.75", "75%?"),
        ("SOFT_LIMIT=80", "80%, 80M or 80G?"),
        ("HARD_LIMIT=1", "100% or 1G?"),
        ("HARD_LIMIT=1.5", "1.5G?"),
        ("HARD_LIMIT=4096", "4096M?"),
        ("HARD_LIMIT=0.001", "100%"),
        ("PROFILE_GROWTH=64", if cfg!(feature = "profiling") { "64M?" } else { "`profiling`" }),
    ] {
        let (settings, lines) = read(&[], &[entry]);
        assert!(settings == Settings::DEFAULT && lines.len() == 1 && lines[0].ends_with(meant), "{lines:?}");
    }
    for bytes in ["SOFT_LIMIT=80B", "SOFT_LIMIT_BYTES=80"] {
        assert_eq!(after(&[bytes]).soft_limit, Some(80));
    }
    assert_eq!(
        after(&["HARD_LIMIT=1g", "HARD_LIMIT=90%"]),
        Settings { hard_limit_percent: Some(90), ..Settings::DEFAULT }
    );
    assert_eq!(read(&[], &["SOFT_LIMIT=2g", "HARD_LIMIT=1g"]).1.len(), 1);
    after(&["SOFT_LIMIT=none", "HARD_LIMIT=1g"]);
}

#[test]
fn times_are_read_as_people_type_them() {
    let times = ["90", "90s", "1.5 min", "90000MS", ".025h"];
    assert_eq!(times.map(interval), [Some(Duration::from_secs(90)); 5]);
    assert_eq!(["0", "0.1ms", "-5", "soon", "5 MiB"].map(interval), [None; 5]);
    assert_eq!(["0", "169h"].map(keeping_time), [Some(Duration::ZERO), None]);
    assert_eq!(after(&["KEEP_FREE=250ms"]).keep_free, Duration::from_millis(250));
}

#[test]
fn bad_empty_and_foreign_entries_change_nothing() {
    let (settings, lines) = read(&[], &["MODE=fast", "UPKEEP=", "MOOD=perthread"]);
    assert_eq!((settings, lines.len()), (Settings::DEFAULT, 2));
    let mut reader = Reader::new(|line| panic!("{line}"));
    reader.read(b"MODE=perthread", Origin::Environment);
    assert_eq!(reader.finish(), Settings::DEFAULT);
}

#[test]
fn the_environment_overrides_the_source_unless_its_value_is_bad_or_empty() {
    let source = ["SOFT_LIMIT=1g", "HARD_LIMIT=2g", "MODE=perthread", "STATS=on"];
    let (settings, lines) = read(&source, &["SOFT_LIMIT=60%", "HARD_LIMIT=lots", "MODE=", "STATS=off"]);
    let expected = Settings {
        soft_limit_percent: 60,
        hard_limit: Some(2 << 30),
        mode: ModeChoice::PerThread,
        ..Settings::DEFAULT
    };
    assert_eq!((settings, lines.len()), (expected, 1));
}

#[test]
fn a_switch_is_never_taken_for_the_name_of_a_profile() {
    for off in ["PROFILE=off", "PROFILE=0", "PROFILE=False"] {
        assert_eq!(after(&[off]).profile, None);
        assert_eq!(read(&["PROFILE=heap.pb.gz"], &[off]).0.profile, None);
    }
    let (settings, lines) = read(&[], &["PROFILE=1"]);
    assert_eq!((settings.profile, lines.len()), (None, 1));
}

#[test]
fn a_variable_that_does_nothing_alone_gives_one_line() {
    for (entry, partner) in [
        ("PROFILE_INTERVAL=1", "PROFILE=heap.svg"),
        ("PROFILE_GROWTH=64M", "PROFILE=heap.svg"),
        ("PROFILE_SIGNAL=USR2", "PROFILE=heap.svg"),
        ("PROFILE_AT_EXIT=peak", "PROFILE=off"),
        ("SAMPLE_BYTES=1", "PROFILE=heap.svg"),
        ("GUARD_BYTES=1M", "GUARD=on"),
    ] {
        let (_, lines) = read(&[], &[entry]);
        assert!(lines.len() == 1 && lines[0].contains(entry.split('=').next().unwrap()), "{lines:?}");
        if cfg!(feature = "profiling") {
            after(&[entry, partner]);
            assert_eq!(read(&[partner], &[entry]).1.len() + read(&[entry], &[""; 0]).1.len(), 0);
        }
    }
}

fn filled(pattern: &str, number: u64, milliseconds: u64) -> String {
    let fields = Fields { process: 77, number, time: Duration::from_millis(milliseconds) };
    Pattern::new(pattern).unwrap().fill(fields).to_string()
}

#[test]
fn placeholders_are_filled_in() {
    assert_eq!(filled("%p/%n-%%n-%%%p-%x-%", 3, 0), "77/0003-%n-%77-%x-%");
    // From `date -u -d @SECONDS`.
    assert_eq!(filled("%t", 0, 0), "19700101T000000.000Z");
    assert_eq!(filled("%t", 0, 951_868_799_999), "20000229T235959.999Z");
    assert_eq!(filled("%t", 0, 4_107_542_400_001), "21000301T000000.001Z");
}

#[test]
fn only_names_of_the_same_series_have_a_number() {
    let pattern = Pattern::new("/var/%n/heap-%p-%n.gz").unwrap();
    assert_eq!(pattern.number_in("heap-77-12345.gz", 77), Some(12345));
    for other in ["heap-78-0001.gz", "heap-77-1.gz", "heap-77-+001.gz", "heap-77-0001.gzip", "heap-77-00é.gz"]
    {
        assert_eq!(pattern.number_in(other, 77), None, "{other}");
    }
}

const NAMES: &str = "(MODE|BACKEND|STATS|UPKEEP|KEEP_FREE|HUGE_PAGES|MAX_PER_CPU_CACHE_BYTES|SOFT_LIMIT|\
    HARD_LIMIT|PROFILE|PROFILE_INTERVAL|PROFILE_GROWTH|PROFILE_SIGNAL|SAMPLE_BYTES|GUARD_BYTES|[A-Z_]{0,9})";

/// Values that are nearly good, and any bytes at all.
fn any_value() -> impl Strategy<Value = Vec<u8>> {
    let near = "[ '\"]?[0-9]{0,42}(\\.[0-9]{0,42})? ?(|%|k|MiB|T|ms|h|off|é|\n)";
    prop_oneof![near.prop_map(String::into_bytes), prop::collection::vec(any::<u8>(), 0..900)]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(12), ..ProptestConfig::with_cases(512) })]

    #[test]
    fn any_entry_is_used_within_bounds_or_changes_nothing_and_gives_at_most_one_line(
        name in NAMES,
        value in any_value(),
    ) {
        let (settings, lines) = read(&[], &[[name.as_bytes(), b"=", &value].concat()]);
        prop_assert!(lines.len() <= 1 && lines.iter().all(|line| !line.contains(char::is_control)));
        if lines.iter().any(|line| line.starts_with("ignoring")) {
            prop_assert_eq!(settings, Settings::DEFAULT);
        }
        prop_assert!((1..=100).contains(&settings.soft_limit_percent));
        prop_assert!(settings.sample_bytes > 0 && settings.guard_bytes > 0);
        prop_assert!(![settings.soft_limit, settings.hard_limit, settings.profile_growth_bytes].contains(&Some(0)));
        prop_assert_ne!(settings.profile_interval, Some(Duration::ZERO));
    }

    #[test]
    fn a_size_is_its_number_times_its_unit(
        whole in any::<u32>(),
        thousandths in 0..1000u32,
        unit in 0..4usize,
        suffix in "|b|B|iB|i",
    ) {
        let text = format!("{whole}.{thousandths:03} {}{suffix}", ["k", "M", "g", "T"][unit]);
        let exact = ((u128::from(whole) * 1000 + u128::from(thousandths)) << (10 * (unit + 1))) / 1000;
        prop_assert_eq!(size(&text), usize::try_from(exact).ok());
    }

    #[test]
    fn a_path_is_filled_in_as_plain_replacing_would(text in "(%|%%|p|n|é|/|x){0,30}", number in any::<u64>()) {
        let fill = |piece: &str| piece.replace("%p", "77").replace("%n", &format!("{number:04}"));
        prop_assert_eq!(filled(&text, number, 0), text.split("%%").map(fill).collect::<Vec<_>>().join("%"));
    }

    #[test]
    fn the_working_directory_is_never_taken_for_a_pattern(directory in "(/[%pnté]{1,9}){1,99}", text in "[%pnté]{1,9}") {
        let whole = Pattern::new(&text).unwrap().starting_from(&directory);
        let length = directory.len() + directory.matches('%').count() + 1 + text.len();
        let expected = (length <= 767).then(|| format!("{directory}/{}", filled(&text, 1, 0)));
        prop_assert_eq!(whole.map(|whole| filled(whole.as_str(), 1, 0)), expected);
    }

    #[test]
    fn a_number_is_read_back_from_the_name_that_it_gave(
        text in "(%n|%p|%t|%|7|é|-){0,9}",
        number in prop_oneof![0..20_000u64, any::<u64>()],
        milliseconds in 0..1u64 << 42,
        other in "[0-9é+Z-]{0,30}",
    ) {
        let pattern = Pattern::new(&text).unwrap();
        let expected = pattern.has(Part::Number).then_some(number);
        prop_assert_eq!(pattern.number_in(&filled(&text, number, milliseconds), 77), expected);
        prop_assert!(pattern.number_in(&other, 77).is_none_or(|found| other.contains(&found.to_string())));
    }
}
