//! Appends records to files on a thread of its own. All the records that are waiting for one file
//! share one write and one flush to stable storage.

mod file;

use std::path::Path;
use std::sync::Arc;
use std::sync::OnceLock;
use std::sync::mpsc::{self, Receiver, SyncSender};

use foldhash::HashMap;
use tokio::sync::oneshot;

pub(crate) use self::file::FileFormat;

/// A stalled disk then holds some 16 MiB of records, and later ones fail at once.
const MAX_WAITING_RECORDS: usize = 16_384;

#[derive(Default)]
pub(crate) struct Appender {
    /// The thread starts with the first record, and ends when the appender is dropped.
    queue: OnceLock<SyncSender<Record>>,
}

struct Record {
    path: Arc<Path>,
    format: FileFormat,
    text: Vec<u8>,
    done: oneshot::Sender<Result<(), String>>,
}

impl Appender {
    /// Queues the record at once. The future says when it is on stable storage, or why it is not.
    pub(crate) fn append(
        &self,
        path: Arc<Path>,
        format: FileFormat,
        text: Vec<u8>,
    ) -> impl Future<Output = Result<(), String>> + use<> {
        let queue = self.queue.get_or_init(|| {
            let (sender, receiver) = mpsc::sync_channel(MAX_WAITING_RECORDS);
            let thread = std::thread::Builder::new().name("appender".into());
            if let Err(error) = thread.spawn(move || write_batches(&receiver)) {
                log::error!("cannot start the thread that writes records: {error}");
            }
            sender
        });
        let (done, result) = oneshot::channel();
        // A record that is turned away takes `done` with it, which the future then reports.
        let _ = queue.try_send(Record {
            path,
            format,
            text,
            done,
        });
        async {
            let overloaded = |_| Err("too many records are waiting for the disk".to_owned());
            result.await.unwrap_or_else(overloaded)
        }
    }
}

fn write_batches(queue: &Receiver<Record>) {
    let mut text = Vec::new();
    while let Ok(first) = queue.recv() {
        let mut by_file = HashMap::<_, Vec<Record>>::default();
        for record in [first]
            .into_iter()
            .chain(queue.try_iter().take(MAX_WAITING_RECORDS))
        {
            by_file
                .entry(record.path.as_os_str().to_owned())
                .or_default()
                .push(record);
        }
        for records in by_file.into_values() {
            text.clear();
            for record in &records {
                text.extend_from_slice(&record.text);
            }
            let Record { path, format, .. } = &records[0];
            let result = file::append(path, *format, &text)
                .map_err(|error| format!("cannot write {}: {error}", path.display()));
            for record in records {
                // The request may have passed its deadline meanwhile.
                let _ = record.done.send(result.clone());
            }
        }
    }
}
