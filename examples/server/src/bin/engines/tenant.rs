//! One tenant's engines, and the accounts that they run in.

use std::error::Error;
use std::fmt::Write;
use std::sync::Mutex;

use rseq_alloc::Account;
use rusqlite::limits::Limit;
use rusqlite::{Connection, ErrorCode};
use tantivy::collector::TopDocs;
use tantivy::query::TermQuery;
use tantivy::schema::{Field, IndexRecordOption, STORED, Schema, TEXT};
use tantivy::{Index, IndexReader, IndexWriter, ReloadPolicy, Term, doc};

const TENANT_LIMIT_BYTES: usize = 512 << 20;
const QUERY_LIMIT_BYTES: usize = 64 << 20;
const INDEXING_THREADS: usize = 2;
const INDEXING_BYTES: usize = INDEXING_THREADS * (16 << 20);
/// tantivy reserves room for all the hits that it is asked for, in one allocation that no limit can interrupt.
const MOST_HITS: usize = 10_000;

pub enum Failure {
    OverLimit { peak_bytes: usize },
    Engine(Box<dyn Error + Send>),
}

impl<E: Error + Send + 'static> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Engine(Box::new(error))
    }
}

pub struct Tenant {
    account: Account,
    /// The child that tantivy's threads run in.
    indexing: Account,
    database: Mutex<Connection>,
    writer: Mutex<IndexWriter>,
    reader: IndexReader,
    body: Field,
}

impl Tenant {
    pub fn open(name: &str) -> Result<Self, Failure> {
        let account = Account::new(name);
        account.set_limit(TENANT_LIMIT_BYTES);
        let indexing = account.child("indexing");
        indexing.set_passes_to_threads(true);

        let database = account.bind(open_database)()?;
        let mut schema = Schema::builder();
        let body = schema.add_text_field("body", TEXT | STORED);
        let (writer, reader) = {
            let _entered = indexing.enter();
            let index = Index::create_in_ram(schema.build());
            let reader = index.reader_builder().reload_policy(ReloadPolicy::Manual).try_into()?;
            (index.writer_with_num_threads(INDEXING_THREADS, INDEXING_BYTES)?, reader)
        };
        Ok(Self { account, indexing, database: database.into(), writer: writer.into(), reader, body })
    }

    /// Adds made-up documents to both engines, as far as the tenant's limit allows.
    pub fn load(&self, documents: usize) -> Result<usize, Failure> {
        let _entered = self.indexing.enter();
        let mut writer = self.writer.lock().unwrap();
        let first = self.reader.searcher().num_docs() as usize;
        let mut loaded = 0;
        while loaded < documents && !self.account.is_over_limit() {
            let text = make_text(first + loaded);
            self.database.lock().unwrap().execute("INSERT INTO documents VALUES (?)", [&text])?;
            writer.add_document(doc!(self.body => text))?;
            loaded += 1;
        }
        writer.commit()?;
        self.reader.reload()?;
        if loaded < documents {
            return Err(Failure::OverLimit { peak_bytes: self.account.peak_bytes() });
        }
        Ok(loaded)
    }

    pub fn search(&self, word: &str, hits: usize) -> Result<usize, Failure> {
        let query = self.account.child("search");
        let _entered = query.enter();
        let word = TermQuery::new(Term::from_field_text(self.body, word), IndexRecordOption::WithFreqs);
        let best = TopDocs::with_limit(hits.clamp(1, MOST_HITS)).order_by_score();
        Ok(self.reader.searcher().search(&word, &best)?.len())
    }

    /// Counts the rows of a statement, which is interrupted if it or the tenant passes its limit.
    pub fn query(&self, statement: &str) -> Result<usize, Failure> {
        let query = self.account.child("query");
        query.set_limit(QUERY_LIMIT_BYTES);
        // The guard is dropped before the lock, so it never interrupts another request's statement.
        let database = self.database.lock().unwrap();
        let handle = database.get_interrupt_handle();
        let _guard = query.on_over_limit(move || handle.interrupt());
        let _entered = query.enter();
        count_rows(&database, statement).map_err(|error| match error.sqlite_error_code() {
            Some(ErrorCode::OperationInterrupted) => Failure::OverLimit { peak_bytes: query.peak_bytes() },
            _ => error.into(),
        })
    }
}

fn open_database() -> rusqlite::Result<Connection> {
    let database = Connection::open_in_memory()?;
    // A statement may name no file. One value grows in one allocation, which nothing interrupts.
    database.set_limit(Limit::SQLITE_LIMIT_ATTACHED, 0)?;
    database.set_limit(Limit::SQLITE_LIMIT_LENGTH, 16 << 20)?;
    database.execute_batch("PRAGMA temp_store = MEMORY; CREATE TABLE documents (body TEXT)")?;
    Ok(database)
}

fn count_rows(database: &Connection, statement: &str) -> rusqlite::Result<usize> {
    database.prepare(statement)?.query_map([], |_| Ok(()))?.try_fold(0, |count, row| row.map(|()| count + 1))
}

/// Sixty words, of which those with small numbers are the commonest.
fn make_text(document: usize) -> String {
    let mut text = String::new();
    for position in document * 60..(document + 1) * 60 {
        let mixed = (position as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        _ = write!(text, "w{} ", mixed >> (16 + mixed % 13));
    }
    text
}
