//! Syntax trees and automata, built on one thread.

use std::collections::HashMap;
use std::hint::black_box;

use regex::Regex;
use syn::visit::Visit;

use crate::random::Random;
use crate::timing::micros_each;

/// A module of 30 lines. `Name` and `field` stand for random words.
const MODULE: &str = r#"
/// A cache of `Name` entries.
#[derive(Clone, Debug, Default)]
pub struct Name<'a, T: Clone + Send> {
    pub field: Vec<Option<&'a T>>,
    index: HashMap<String, (usize, u64)>,
}

enum NameEvent { Added { key: String, field: u64 }, Removed(String), Cleared }

impl<'a, T: Clone + Send> Name<'a, T> where T: PartialEq {
    /// Applies the events in order.
    pub fn apply(&mut self, events: &[NameEvent], limit: usize) -> Result<usize, Error> {
        let mut changed = 0;
        for (position, event) in events.iter().enumerate().take(limit) {
            match event {
                NameEvent::Added { key, field } if !key.is_empty() => {
                    self.index.insert(key.to_lowercase(), (position, *field * 2 + 1));
                    changed += 1;
                }
                NameEvent::Removed(key) => {
                    let (slot, _) = self.index.remove(key).ok_or_else(|| Error::new("absent"))?;
                    self.field[slot % self.field.len()] = None;
                }
                _ => log::debug!("skipped {position} of {}", events.len()),
            }
        }
        Ok(changed + self.field.iter().filter(|entry| entry.is_some()).count())
    }
}"#;

/// How often each identifier occurs.
struct Uses(HashMap<String, usize>);

impl Visit<'_> for Uses {
    fn visit_ident(&mut self, identifier: &syn::Ident) {
        *self.0.entry(identifier.to_string()).or_default() += 1;
    }
}

pub fn parse_rust() -> f64 {
    let words = Random::new(0).words(50, 4, 14);
    let module = |word: &String| {
        MODULE.replace("Name", &word.to_uppercase()).replace("field", &format!("{word}_list"))
    };
    let source: String = words.iter().map(module).collect();
    micros_each(|| {
        let file = syn::parse_file(&source).expect("the text is Rust");
        let mut uses = Uses(HashMap::new());
        uses.visit_file(&file);
        black_box(uses);
        1
    })
}

pub fn compile_regexes() -> f64 {
    const PATTERNS: [&str; 6] = [
        r"^[\w.+-]+@[\w-]+\.[\w.-]+$",
        r"(?<year>\d{4})-(?<month>\d{2})-(?<day>\d{2})T\d{2}:\d{2}:\d{2}",
        r"(?i)\b(select|insert|update|delete|create|alter|drop)\b\s+\S+",
        r#"^(\S+) \S+ \S+ \[([^\]]+)\] "(GET|POST|PUT) ([^ "]+)[^"]*" (\d{3}) (\d+)"#,
        r"https?://[a-z0-9.-]+(:[0-9]+)?(/[A-Za-z0-9._~%-]*)*",
        r"\p{Lu}\p{Ll}+(\s\p{Lu}\p{Ll}+)*",
    ];
    micros_each(|| {
        black_box(PATTERNS.map(|pattern| Regex::new(pattern).expect("the pattern is valid"))).len()
    })
}
