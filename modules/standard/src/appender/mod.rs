//! Appends records to files that other programs read and rotate.

mod file;

use std::path::Path;
use std::sync::Arc;

use foldhash::HashMap;

pub(crate) use self::file::{FileFormat, append, create_parents, sync_parent};
use crate::batch_thread::{BatchThread, Complaints, Pending, Receipt};

#[derive(Default)]
pub(crate) struct Appender(BatchThread<Record>);

struct Record {
    path: Arc<Path>,
    format: FileFormat,
    text: Vec<u8>,
}

impl Appender {
    pub(crate) fn append(&self, path: Arc<Path>, format: FileFormat, text: Vec<u8>) -> Pending {
        self.0.submit(Record { path, format, text }, || {
            let mut complaints = Complaints::default();
            move |batch| write_batch(batch, &mut complaints)
        })
    }
}

fn write_batch(batch: Vec<(Record, Receipt)>, complaints: &mut Complaints) {
    let mut by_file = HashMap::<_, (FileFormat, Vec<u8>, Vec<Receipt>)>::default();
    for (Record { path, format, text }, receipt) in batch {
        let (_, all_text, receipts) =
            by_file
                .entry(path)
                .or_insert((format, Vec::new(), Vec::new()));
        all_text.extend_from_slice(&text);
        receipts.push(receipt);
    }
    for (path, (format, text, receipts)) in by_file {
        let result = append(&path, format, &text)
            .map_err(|error| format!("cannot write {}: {error}", path.display()));
        complaints.note(&result);
        for receipt in receipts {
            receipt.settle(&result);
        }
    }
}
