//! A columnar engine's work on Apache Arrow, on one thread.

use std::collections::VecDeque;
use std::hint::black_box;
use std::sync::Arc;

use arrow_array::builder::{Float64Builder, StringBuilder};
use arrow_array::cast::AsArray;
use arrow_array::types::Float64Type;
use arrow_array::{ArrayRef, Float64Array, RecordBatch};

use crate::random::Random;
use crate::timing::nanos_each;

const ROWS: usize = 8_192;
const MEASURES: usize = 40;
const LABELS: usize = 8;

/// Turns rows into columns, as a reader of CSV or JSON does.
fn load(random: &mut Random, words: &[String]) -> RecordBatch {
    let mut measures: Vec<_> = (0..MEASURES).map(|_| Float64Builder::with_capacity(ROWS)).collect();
    let mut labels: Vec<_> = (0..LABELS).map(|_| StringBuilder::new()).collect();
    for _ in 0..ROWS {
        measures.iter_mut().for_each(|column| column.append_value(random.below(1_000) as f64));
        labels.iter_mut().for_each(|column| column.append_value(&words[random.below(words.len())]));
    }
    let measures = measures.iter_mut().map(|column| Arc::new(column.finish()) as ArrayRef);
    let labels = labels.iter_mut().map(|column| Arc::new(column.finish()) as ArrayRef);
    let columns = measures.chain(labels).enumerate().map(|(index, column)| (format!("c{index}"), column));
    RecordBatch::try_from_iter(columns).expect("the columns are equally long")
}

/// Derives a column from each measure, and keeps the first label of the rows whose sum is large.
fn query(batch: &RecordBatch) -> ArrayRef {
    let scale = |column: &ArrayRef| column.as_primitive::<Float64Type>().unary(|value| value * 0.5);
    let scaled: Vec<Float64Array> = batch.columns()[..MEASURES].iter().map(scale).collect();
    let mut kept = StringBuilder::new();
    for (row, label) in batch.column(MEASURES).as_string::<i32>().iter().enumerate() {
        if scaled.iter().map(|column| column.value(row)).sum::<f64>() > 250.0 * MEASURES as f64 {
            kept.append_option(label);
        }
    }
    Arc::new(kept.finish())
}

/// Loads batches and queries them, while the last few stay. The time is per row.
pub fn load_and_query() -> f64 {
    const WINDOW: usize = 4;
    let mut random = Random::new(0);
    let words = random.words(1_000, 3, 20);
    let mut window: VecDeque<_> = (0..WINDOW).map(|_| load(&mut random, &words)).collect();
    nanos_each(|| {
        window.push_back(load(&mut random, &words));
        black_box(window.pop_front().map(|batch| query(&batch)));
        ROWS
    })
}
