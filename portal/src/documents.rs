//! OpenAPI documents, fetched and parsed when a page needs them. Only the most recently used stay
//! in memory.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use axum::body::Bytes;
use keygate_openapi::Document;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::directory::DocumentId;
use keygate_store::{Kind, Request, Store};

const MAX_CACHED_BYTES: usize = 24 * 1024 * 1024;
const MAX_SENDING_BYTES: u32 = 24 * 1024 * 1024;
const MAX_CACHED_DOCUMENTS: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DocumentError {
    Unreadable,
    StoreUnavailable,
}

type DocumentResult = Result<Arc<Document>, DocumentError>;

pub(crate) struct Documents {
    /// The most recently used document is last.
    cache: Mutex<VecDeque<(DocumentId, DocumentResult)>>,
    /// One document is parsed at a time, which bounds the memory that parsing takes.
    parsing: Arc<Semaphore>,
    rendering: Arc<Semaphore>,
    /// One permit for each response byte that is being sent to a client.
    sending: Arc<Semaphore>,
}

/// A response body that holds its share of `MAX_SENDING_BYTES` until it is dropped.
struct ResponseBody {
    json: String,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for ResponseBody {
    fn as_ref(&self) -> &[u8] {
        self.json.as_bytes()
    }
}

impl Documents {
    pub(crate) fn new() -> Self {
        let [parsing, rendering, sending] =
            [1, 2, MAX_SENDING_BYTES as usize].map(Semaphore::new).map(Arc::new);
        Self { cache: Mutex::default(), parsing, rendering, sending }
    }

    /// Runs `work` on a blocking thread, so that a large document does not delay other kinds of
    /// page.
    pub(crate) async fn run_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let permit = self.rendering.clone().acquire_owned().await;
        tokio::task::spawn_blocking(move || (work(), permit).0).await.ok()
    }

    /// Turns `json` into a response body. Returns `None` while other such bodies hold too much
    /// memory.
    pub(crate) fn response_body(&self, json: String) -> Option<Bytes> {
        let bytes = json.len().try_into().unwrap_or(u32::MAX).min(MAX_SENDING_BYTES);
        let _permit = self.sending.clone().try_acquire_many_owned(bytes).ok()?;
        Some(Bytes::from_owner(ResponseBody { json, _permit }))
    }

    pub(crate) async fn get(&self, id: DocumentId, store: &dyn Store) -> DocumentResult {
        if let Some(result) = self.cached(&id) {
            return result;
        }
        let permit = self.parsing.clone().acquire_owned().await;
        if let Some(result) = self.cached(&id) {
            return result;
        }
        let fetched = store.ask(Kind::ApiDocument, &id.name, Request::Get).await;
        let object = fetched.ok().flatten().ok_or(DocumentError::StoreUnavailable)?;
        let read = tokio::task::spawn_blocking(move || {
            let field = |name: &str| object.data["spec"][name].as_str().unwrap_or_default();
            (Document::read(field("text"), field("gzip")).ok(), permit)
        });
        let (document, _permit) = read.await.ok().unzip();
        let result = document.flatten().map(Arc::new).ok_or(DocumentError::Unreadable);
        self.insert(id, result.clone());
        result
    }

    fn cached(&self, id: &DocumentId) -> Option<DocumentResult> {
        let mut cache = self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        let index = cache.iter().position(|(found, _)| found == id)?;
        let found = cache.remove(index)?;
        cache.push_back(found.clone());
        Some(found.1)
    }

    fn insert(&self, id: DocumentId, result: DocumentResult) {
        let mut cache = self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        cache.retain(|(other, _)| other.name != id.name);
        cache.push_back((id, result));
        let weight = |(_, result): &(_, DocumentResult)| result.as_ref().map_or(0, |d| d.weight());
        while cache.len() > MAX_CACHED_DOCUMENTS
            || cache.len() > 1 && cache.iter().map(weight).sum::<usize>() > MAX_CACHED_BYTES
        {
            cache.pop_front();
        }
    }
}
