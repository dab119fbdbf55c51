//! A snapshot as a gzipped pprof profile.

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use super::pprof_messages::{COLUMNS, Function, Label, Line, Location, Mapping, Profile, Sample, ValueType};
use super::symbols::{self, Frame, Symbols};
use super::{Room, Site, SiteKey, Snapshot};
use crate::system::clock::now;

/// A pattern for the allocator's frames, for when pprof finds the names itself, as for a stripped program.
/// pprof drops the outermost match and all that it calls, so no function that runs the program's code may match.
fn own_frames() -> String {
    let of_this_crate = "rseq_alloc::(entry::global|heap::(blocks|profiling|accounts::blocks))";
    let of_rusts_collections = "alloc::(alloc|raw_vec)";
    let (c, shims) = (symbols::C_FUNCTIONS.join("|"), symbols::RUST_SHIMS.join("|"));
    format!("<?({of_this_crate}|{of_rusts_collections})::.*|.*({shims})|(__libc_)?({c})|operator new.*")
}

struct Builder<'a> {
    symbols: &'a Symbols,
    profile: Profile,
    strings: BTreeMap<&'a str, i64>,
    functions: BTreeMap<&'a symbols::Function, u64>,
    /// By address and the number of calls, since a stack's innermost calls may be left out.
    locations: BTreeMap<(usize, usize), u64>,
}

impl<'a> Builder<'a> {
    fn new(symbols: &'a Symbols) -> Self {
        let (strings, functions, locations) = Default::default();
        let mut builder = Self { symbols, profile: Profile::default(), strings, functions, locations };
        builder.string("");
        for (id, module) in (1..).zip(&symbols.modules) {
            let mapping = Mapping {
                id,
                memory_start: module.addresses.start as u64,
                memory_limit: module.addresses.end as u64,
                file_offset: module.file_offset as u64,
                filename: builder.string(&module.path),
                build_id: builder.string(&module.build_id),
                ..Mapping::default()
            };
            builder.profile.mapping.push(mapping);
        }
        builder
    }

    fn string(&mut self, text: &'a str) -> i64 {
        *self.strings.entry(text).or_insert_with(|| {
            self.profile.string_table.push(text.into());
            self.profile.string_table.len() as i64 - 1
        })
    }

    fn value_type(&mut self, (kind, unit): (&'a str, &'a str)) -> ValueType {
        ValueType { kind: self.string(kind), unit: self.string(unit) }
    }

    fn function(&mut self, function: &'a symbols::Function) -> u64 {
        let [name, system_name, filename] =
            [&function.name, &function.mangled_name, &function.file].map(|text| self.string(text));
        *self.functions.entry(function).or_insert_with(|| {
            let id = self.profile.function.len() as u64 + 1;
            self.profile.function.push(Function { id, name, system_name, filename });
            id
        })
    }

    /// `frames` are the calls at one address.
    fn location(&mut self, frames: &[Frame<'a>]) -> u64 {
        let (address, id) = (frames[0].address, self.profile.location.len() as u64 + 1);
        let known = *self.locations.entry((address, frames.len())).or_insert(id);
        if known == id {
            let calls = frames.iter().filter_map(|frame| frame.call);
            let line: Vec<_> = calls
                .map(|(function, line)| Line { function_id: self.function(function), line: (*line).into() })
                .collect();
            let mapping_id = self.symbols.module_of(address).map_or(0, |index| {
                let (mapping, has_lines) =
                    (&mut self.profile.mapping[index], line.iter().any(|line| line.line != 0));
                mapping.has_functions |= !line.is_empty();
                mapping.has_filenames |= has_lines;
                mapping.has_line_numbers |= has_lines;
                mapping.has_inline_frames |= has_lines;
                mapping.id
            });
            self.profile.location.push(Location { id, mapping_id, address: address as u64, line });
        }
        known
    }

    fn add_sample(&mut self, SiteKey { stack, account }: &'a SiteKey, Site { live, allocated }: Site) {
        let frames = self.symbols.allocation_site(stack);
        let location_id =
            frames.chunk_by(|_, outer| outer.is_inlined_into).map(|frames| self.location(frames)).collect();
        let value = vec![allocated.blocks(), allocated.bytes, live.blocks(), live.bytes];
        let label =
            (!account.is_empty()).then(|| Label { key: self.string("account"), text: self.string(account) });
        self.profile.sample.push(Sample { location_id, value, label: label.into_iter().collect() });
    }
}

pub fn encode(snapshot: &Snapshot, room: Room) -> Vec<u8> {
    let (symbols, own_frames) = (snapshot.symbols(room), own_frames());
    let mut builder = Builder::new(&symbols);
    snapshot.sites.iter().for_each(|(key, &site)| builder.add_sample(key, site));
    let today = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let Snapshot { window, sample_bytes, is_change, .. } = snapshot;
    let profile = Profile {
        sample_type: COLUMNS.map(|column| builder.value_type(column)).into(),
        default_sample_type: builder.string("inuse_space"),
        drop_frames: builder.string(&own_frames),
        period_type: Some(builder.value_type(("space", "bytes"))),
        period: i64::try_from(*sample_bytes).unwrap_or(i64::MAX),
        time_nanos: today.saturating_sub(now().saturating_sub(window.end)).as_nanos() as i64,
        duration_nanos: if *is_change {
            window.end.saturating_sub(window.start).as_nanos() as i64
        } else {
            0
        },
        ..builder.profile
    };
    profile.gzipped()
}
