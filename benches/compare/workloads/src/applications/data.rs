//! Parsing, indexing and compiling on one thread.

use std::collections::BTreeMap;
use std::hint::black_box;

use regex::Regex;
use serde_json::{Value, json};

use crate::random::Random;
use crate::timing::{micros_per, nanos_per};

/// The text of an API response that lists `count` orders.
pub fn orders_json(count: usize) -> String {
    let mut random = Random::new(0);
    let order = |id| {
        let items: Vec<_> = (0..1 + random.below(5))
            .map(|_| json!({"sku": random.word(8, 12), "cents": random.below(100_000)}))
            .collect();
        let tags: Vec<_> = (0..random.below(6)).map(|_| random.word(3, 10)).collect();
        let customer = json!({"name": random.word(5, 24), "email": random.word(12, 40)});
        let note = random.word(0, 200);
        json!({"id": id, "customer": customer, "items": items, "tags": tags, "note": note}).to_string()
    };
    format!("[{}]", (0..count).map(order).collect::<Vec<_>>().join(","))
}

pub fn json_values() -> f64 {
    const DOCUMENTS: usize = 20;
    let text = orders_json(2_000);
    micros_per(DOCUMENTS, || {
        for _ in 0..DOCUMENTS {
            black_box(serde_json::from_str::<Value>(&text).expect("the text is JSON"));
        }
    })
}

pub fn ordered_map() -> f64 {
    const MAPS: usize = 2;
    const CHANGES: usize = 100_000;
    let mut random = Random::new(0);
    let keys: Vec<_> = (0..50_000).map(|_| random.word(6, 40)).collect();
    let text = random.word(256, 257);
    nanos_per(MAPS * CHANGES, || {
        for _ in 0..MAPS {
            let mut map = BTreeMap::new();
            for _ in 0..CHANGES {
                let key = &keys[random.below(keys.len())];
                if random.below(4) == 0 {
                    map.remove(key);
                } else {
                    map.insert(key.clone(), text[random.below(text.len())..].to_owned());
                }
            }
            black_box((map.clone(), map));
        }
    })
}

pub fn regex_compilation() -> f64 {
    const PASSES: usize = 70;
    const PATTERNS: [&str; 6] = [
        r"^[\w.+-]+@[\w-]+\.[\w.-]+$",
        r"(?<year>\d{4})-(?<month>\d{2})-(?<day>\d{2})T\d{2}:\d{2}:\d{2}",
        r"(?i)\b(select|insert|update|delete|create|alter|drop)\b\s+\S+",
        r#"^(\S+) \S+ \S+ \[([^\]]+)\] "(GET|POST|PUT) ([^ "]+)[^"]*" (\d{3}) (\d+)"#,
        r"https?://[a-z0-9.-]+(:[0-9]+)?(/[A-Za-z0-9._~%-]*)*",
        r"\p{Lu}\p{Ll}+(\s\p{Lu}\p{Ll}+)*",
    ];
    micros_per(PASSES * PATTERNS.len(), || {
        for _ in 0..PASSES {
            black_box(PATTERNS.map(|pattern| Regex::new(pattern).expect("the pattern is valid")));
        }
    })
}
