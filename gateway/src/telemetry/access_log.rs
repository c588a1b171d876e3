//! JSON lines on standard output. Workers collect lines in batches, and a separate thread writes them.

use std::borrow::Cow;
use std::cell::RefCell;
use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

use jiff::Timestamp;
use keygate_snapshot::Snapshot;
use tokio::sync::oneshot;

use super::masking::without_keys;
use super::metrics::Metrics;
use crate::buffer::Buffer;

const BATCH_BYTES: usize = 32 * 1024;
const BATCHES: usize = 128;

#[derive(Clone)]
pub(crate) struct LogSink {
    batches: mpsc::SyncSender<Vec<u8>>,
    metrics: Arc<Metrics>,
}

impl LogSink {
    /// The receiver resolves when every sink is dropped and every line is written.
    pub(crate) fn start(metrics: Arc<Metrics>) -> io::Result<(Self, oneshot::Receiver<()>)> {
        let (batches, queue) = mpsc::sync_channel::<Vec<u8>>(BATCHES);
        let (done, written) = oneshot::channel();
        std::thread::Builder::new().name("access-log".into()).spawn(move || {
            queue.into_iter().for_each(|batch| drop(io::stdout().write_all(&batch)));
            done.send(()).ok();
        })?;
        Ok((Self { batches, metrics }, written))
    }
}

/// One worker's lines.
pub(crate) struct AccessLog {
    batch: RefCell<Vec<u8>>,
    /// The last line's time in Unix milliseconds, and as text.
    time: RefCell<(i64, String)>,
    sink: LogSink,
}

impl AccessLog {
    pub(crate) fn new(sink: LogSink) -> Self {
        Self { batch: RefCell::default(), time: RefCell::default(), sink }
    }

    pub(crate) fn begin(&self, time: Timestamp) -> Line {
        let (millisecond, text) = &mut *self.time.borrow_mut();
        if std::mem::replace(millisecond, time.as_millisecond()) != *millisecond {
            *text = format!("{time:.3}");
        }
        let mut line = Line(Buffer::take());
        line.text("time", text);
        line
    }

    pub(crate) fn write(&self, Line(line): Line) {
        let mut batch = self.batch.borrow_mut();
        batch.push(b'{');
        batch.extend_from_slice(line.get(1..).unwrap_or_default());
        batch.extend_from_slice(b"}\n");
        if batch.len() >= BATCH_BYTES {
            drop(batch);
            self.flush();
        }
    }

    /// If the log's reader is too slow, the lines are dropped and counted.
    pub(crate) fn flush(&self) {
        if self.batch.borrow().is_empty() {
            return;
        }
        let batch = self.batch.replace(Vec::with_capacity(BATCH_BYTES + 1024));
        if let Err(mpsc::TrySendError::Full(batch)) = self.sink.batches.try_send(batch) {
            let lines = batch.iter().filter(|byte| **byte == b'\n').count();
            self.sink.metrics.dropped_log_lines.fetch_add(lines as u64, Relaxed);
        }
    }
}

impl Drop for AccessLog {
    fn drop(&mut self) {
        self.flush();
    }
}

/// The fields of one line, each after a comma.
pub(crate) struct Line(Buffer);

impl Line {
    #[inline]
    fn name(&mut self, name: &str) {
        for piece in [",\"", name, "\":"] {
            self.0.extend_from_slice(piece.as_bytes());
        }
    }

    #[inline]
    pub(crate) fn text(&mut self, name: &str, text: &str) {
        self.name(name);
        self.quote(text);
    }

    fn quote(&mut self, text: &str) {
        if text.bytes().fold(false, |any, byte| any | matches!(byte, ..b' ' | b'"' | b'\\')) {
            return drop(serde_json::to_writer(&mut *self.0, text));
        }
        for piece in ["\"", text, "\""] {
            self.0.extend_from_slice(piece.as_bytes());
        }
    }

    #[inline]
    pub(crate) fn field(&mut self, name: &str, value: &(impl serde::Serialize + ?Sized)) {
        self.name(name);
        serde_json::to_writer(&mut *self.0, value).ok();
    }

    /// Adds text from the client with any keys masked, since a client may put a key in the wrong place.
    pub(crate) fn untrusted(&mut self, name: &str, text: &[u8], snapshot: Option<&Snapshot>) {
        let text = str::from_utf8(text).map_or_else(|_| String::from_utf8_lossy(text), Cow::from);
        self.text(name, &snapshot.map_or("-".into(), |snapshot| without_keys(&text, snapshot)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_is_read_back_as_it_was() {
        for text in (0..=0x2030).filter_map(char::from_u32).map(|letter| format!("a{letter}b")) {
            let mut line = Line(Buffer::take());
            line.text("name", &text);
            let read =
                serde_json::from_slice::<String>(line.0.strip_prefix(b",\"name\":").unwrap());
            assert_eq!(read.unwrap(), text);
        }
    }
}
