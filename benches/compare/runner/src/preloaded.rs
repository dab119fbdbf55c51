//! Unmodified programs of the system's, which are timed with an allocator in `LD_PRELOAD`.

use std::fmt::Write;
use std::fs;
use std::path::Path;

use anyhow::Result;
use serde_json::json;
use testkit::Random;

use crate::build;

pub struct Program {
    pub name: &'static str,
    pub about: &'static str,
    /// The executable and its arguments, which name the files of [`write_inputs`].
    pub command: &'static [&'static str],
    pub env: &'static [(&'static str, &'static str)],
}

/// Each takes about a second, and prints the same on every allocator.
pub static PROGRAMS: &[Program] = &[
    Program {
        name: "python",
        about: "CPython on malloc: records through JSON, indexed and sorted",
        command: &["/usr/bin/python3", "records.py"],
        env: &[("PYTHONMALLOC", "malloc"), ("PYTHONHASHSEED", "0")],
    },
    Program {
        name: "perl",
        about: "build and drop large hashes",
        command: &["perl", "hashes.pl"],
        env: &[("PERL_HASH_SEED", "1")],
    },
    Program { name: "ruby", about: "split, group and sort words", command: &["ruby", "words.rb"], env: &[] },
    Program {
        name: "lua",
        about: "trees of tables and strings",
        command: &["lua5.4", "tables.lua"],
        env: &[],
    },
    Program {
        name: "php",
        about: "PHP on malloc: nested arrays through JSON",
        command: &["php", "-n", "orders.php"],
        env: &[("USE_ZEND_ALLOC", "0")],
    },
    Program {
        name: "xmllint",
        about: "build and drop a tree of 120 MiB three times",
        command: &["xmllint", "--noout", "orders.xml", "orders.xml", "orders.xml"],
        env: &[],
    },
    Program {
        name: "jq",
        about: "parse, reshape and group JSON",
        command: &["jq", "-f", "orders.jq", "orders.json"],
        env: &[],
    },
    Program {
        name: "sqlite",
        about: "fill, index, join and sort a table in memory",
        command: &["sqlite3", ":memory:", ".read orders.sql"],
        env: &[],
    },
    Program {
        name: "cxx",
        about: "g++ -O2 on standard containers",
        command: &["g++", "-std=c++17", "-O2", "-S", "-o", "-", "index.cpp"],
        env: &[],
    },
];

/// Puts the programs' scripts and data in `directory`.
pub fn write_inputs(directory: &Path) -> Result<()> {
    const ORDERS: usize = 32_000;
    for script in fs::read_dir(build::program_source(""))? {
        let script = script?;
        fs::copy(script.path(), directory.join(script.file_name()))?;
    }
    let (mut random, mut xml, mut orders) = (Random::new(0), String::from("<orders>\n"), Vec::new());
    for id in 0..ORDERS {
        let (customer, mut items) = (format!("customer-{}", random.below(5_000)), Vec::new());
        write!(xml, "<order id='{id}'><customer>{customer}</customer>")?;
        for _ in 0..=random.below(6) {
            let (name, price, count) =
                ("part".repeat(1 + random.below(9)), random.below(900), random.below(9));
            write!(xml, "<item price='{price}' count='{count}'>{name}</item>")?;
            items.push(json!({ "name": name, "price": price, "count": count }));
        }
        xml += "</order>\n";
        orders.push(json!({ "id": id, "customer": customer, "items": items }).to_string());
    }
    fs::write(directory.join("orders.xml"), xml + "</orders>\n")?;
    Ok(fs::write(directory.join("orders.json"), format!("[{}]", orders.join(",\n")))?)
}
