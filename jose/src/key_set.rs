//! An issuer's public keys, fetched when they are old or a token names a new one.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use foldhash::HashMap;
use keygate_policy::KeySource;
use serde_json::Value;
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::fetch::{Document, FetchError, Http};
use crate::public_key::PublicKey;
use crate::token::Token;

const MAX_AGE: Duration = Duration::from_secs(300);
/// The least time between two fetches, however many made-up key ids arrive.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(5);
/// For this long after a fetch has failed, calls use the old keys and do not wait for the next fetch.
const OUTAGE_GRACE: Duration = Duration::from_secs(10);
/// If a fetch took this long to fail, calls that the old keys can verify do not wait again until a
/// fetch succeeds.
const SLOW_FAILURE: Duration = Duration::from_secs(1);

/// The key sets that one snapshot names.
#[derive(Default)]
pub struct KeySets(HashMap<KeySource, Arc<KeySet>>);

impl KeySets {
    /// Keys that were fetched for the snapshot `before` are kept.
    pub fn new<'a>(sources: impl Iterator<Item = &'a KeySource>, before: Option<&Self>) -> Self {
        let new = |source: &KeySource| KeySet {
            number: next_number(),
            source: source.clone(),
            keys: ArcSwapOption::empty(),
            last_try: Mutex::new(None),
            failed: ArcSwapOption::empty(),
        };
        let sets = sources.map(|source| {
            let known = before.and_then(|before| before.get(source)).cloned();
            (source.clone(), known.unwrap_or_else(|| Arc::new(new(source))))
        });
        Self(sets.collect())
    }

    pub(crate) fn get(&self, source: &KeySource) -> Option<&Arc<KeySet>> {
        self.0.get(source)
    }
}

/// A number that no other key set or fetch has.
fn next_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Relaxed)
}

pub(crate) struct KeySet {
    pub number: u64,
    source: KeySource,
    keys: ArcSwapOption<Keys>,
    /// When the last fetch began. Locked during a fetch.
    last_try: Mutex<Option<Instant>>,
    /// Set if the last fetch failed.
    failed: ArcSwapOption<FailedFetch>,
}

struct FailedFetch {
    ended: Instant,
    was_slow: bool,
}

pub(crate) struct Keys {
    pub number: u64,
    /// From the discovery document.
    pub issuer: Option<String>,
    keys: Vec<PublicKey>,
    fetched: Instant,
    max_age: Duration,
}

impl Keys {
    pub(crate) fn have_signed(&self, token: &Token) -> bool {
        self.keys.iter().any(|key| key.has_signed(token))
    }
}

impl KeySet {
    fn with_key(&self, id: Option<&Value>) -> Option<Arc<Keys>> {
        let has_id =
            |keys: &Arc<Keys>| id.is_none() || keys.keys.iter().any(|key| key.matches_id(id));
        self.keys.load_full().filter(has_id)
    }

    /// `None` if the keys lack `id` or are too old to trust, so that a call has to wait for a
    /// fetch. While the issuer is unavailable, the last keys stay in use.
    pub(crate) fn cached_keys(
        self: &Arc<Self>,
        id: Option<&Value>,
        http: &Rc<impl Http>,
    ) -> Option<Arc<Keys>> {
        let (now, keys) = (Instant::now(), self.with_key(id)?);
        let is_issuer_down = || {
            self.failed
                .load()
                .as_ref()
                .is_some_and(|last| last.was_slow || now - last.ended < OUTAGE_GRACE)
        };
        if now - keys.fetched > keys.max_age && !is_issuer_down() {
            return None;
        }
        // Under steady traffic the keys are renewed before any call has to wait.
        if now - keys.fetched > keys.max_age * 4 / 5 && self.last_try.try_lock().is_ok() {
            tokio::task::spawn_local(self.clone().refresh(http.clone(), now));
        }
        Some(keys)
    }

    /// The keys after a fetch, or the previous keys if the fetch fails.
    pub(crate) async fn cached_or_fetched(
        self: &Arc<Self>,
        id: Option<&Value>,
        http: &Rc<impl Http>,
    ) -> Option<Arc<Keys>> {
        if let Some(keys) = self.cached_keys(id, http) {
            return Some(keys);
        }
        // If the keys are merely old, a fetch that is under way is enough. An unknown key id needs
        // a new fetch.
        let leeway = self.with_key(id).map_or(Duration::ZERO, |keys| TIMEOUT.min(keys.max_age));
        let since = Instant::now().checked_sub(leeway).unwrap_or_else(Instant::now);
        // The fetch has its own task, so that a client that disconnects does not cancel it for
        // other calls.
        tokio::task::spawn_local(self.clone().refresh(http.clone(), since)).await.ok();
        self.keys.load_full()
    }

    /// Returns once a fetch that began at `since` or later has ended.
    async fn refresh(self: Arc<Self>, http: Rc<impl Http>, since: Instant) {
        let mut last_try = self.last_try.lock().await;
        if let Some(last) = *last_try {
            if last >= since {
                return;
            }
            tokio::time::sleep_until(last + MIN_FETCH_INTERVAL).await;
        }
        let began = *last_try.insert(Instant::now());
        let fetched = tokio::time::timeout(TIMEOUT, self.fetch(&*http)).await;
        let fetched = fetched.unwrap_or_else(|elapsed| Err(elapsed.into()));
        let failed_fetch =
            || FailedFetch { ended: Instant::now(), was_slow: began.elapsed() >= SLOW_FAILURE };
        self.failed.store(fetched.is_err().then(failed_fetch).map(Arc::new));
        match fetched {
            Ok(keys) => self.keys.store(Some(Arc::new(keys))),
            Err(error) => tracing::warn!(%error, url = self.source.url, "cannot fetch token keys"),
        }
    }

    async fn fetch(&self, http: &impl Http) -> Result<Keys, FetchError> {
        let mut document = Document::get(self.source.url.parse()?, http).await?;
        let mut issuer = None;
        if self.source.is_discovery {
            issuer = Some(document.json["issuer"].as_str().ok_or("it names no issuer")?.to_owned());
            document = Document::get(document.link("jwks_uri")?, http).await?;
        }
        let keys = document.json["keys"].as_array().ok_or("it is not a JSON Web Key Set")?;
        Ok(Keys {
            number: next_number(),
            issuer,
            keys: keys.iter().filter_map(PublicKey::read).collect(),
            fetched: Instant::now(),
            max_age: document.max_age.map_or(MAX_AGE, |stated| stated.min(MAX_AGE)),
        })
    }
}
