//! JSON and TOML as trees of values, on one thread.

use std::fmt::Write;
use std::hint::black_box;

use serde_json::{Value, json};

use crate::random::Random;
use crate::timing::{micros_each, untimed};

fn order(id: usize, random: &mut Random) -> Value {
    let items: Vec<_> = (0..1 + random.below(5))
        .map(|_| json!({"sku": random.word(8, 12), "cents": random.below(100_000)}))
        .collect();
    let tags: Vec<_> = (0..random.below(6)).map(|_| random.word(3, 10)).collect();
    let customer = json!({"name": random.word(5, 24), "email": random.word(12, 40)});
    let note = random.word(0, 200);
    json!({"id": id, "customer": customer, "items": items, "tags": tags, "note": note})
}

/// The text of an API response that lists `count` orders.
pub fn orders_json(count: usize) -> String {
    let mut random = Random::new(0);
    let orders: Vec<_> = (0..count).map(|id| order(id, &mut random).to_string()).collect();
    format!("[{}]", orders.join(","))
}

fn parsed(text: &str) -> Value {
    black_box(serde_json::from_str(text).expect("the text is JSON"))
}

pub fn parse_json() -> f64 {
    let text = orders_json(2_000);
    micros_each(|| {
        drop(parsed(&text));
        1
    })
}

pub fn drop_json() -> f64 {
    let text = orders_json(2_000);
    micros_each(|| {
        drop(untimed(|| parsed(&text)));
        1
    })
}

pub fn build_json() -> f64 {
    let mut random = Random::new(0);
    micros_each(|| {
        let response: Value = (0..500).map(|id| order(id, &mut random)).collect();
        black_box(serde_json::to_vec(&response).expect("a value can be serialised"));
        1
    })
}

/// The text of a package manager's lock file.
fn lock_file(packages: usize) -> String {
    let mut random = Random::new(0);
    let names = random.words(packages, 3, 20);
    let mut text = String::new();
    for (number, name) in names.iter().enumerate() {
        let needs: Vec<_> = (0..random.below(10)).map(|_| &names[random.rank(packages)]).collect();
        let checksum = random.word(64, 65);
        writeln!(
            text,
            "[[package]]\nname = {name:?}\nversion = \"1.{number}.0\"\nchecksum = {checksum:?}\n\
             source = {{ registry = \"main\", yanked = false }}\ndependencies = {needs:?}\n"
        )
        .expect("a string takes any text");
    }
    text
}

pub fn parse_toml() -> f64 {
    let text = lock_file(300);
    micros_each(|| {
        black_box(text.parse::<toml::Table>().expect("the text is TOML"));
        1
    })
}
