//! The state that all pages share, and their reads from the store.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::ByteString;
use keygate_counters::Meter;
use keygate_crds::{SubscriptionSpec, SubscriptionStatus, history};
use keygate_snapshot::current::Policies;
use keygate_snapshot::{Key, KeySlot, Name};
use kube::api::ObjectMeta;
use serde::Deserialize;
use tokio::sync::{Mutex, MutexGuard, Semaphore};
use url::Url;

use crate::console::Console;
use crate::directory::{Api, Directory, DisplayState, SharedDirectory, SubscriptionSummary};
use crate::documents::Documents;
use crate::limits::LimitSources;
use crate::openid::Provider;
use crate::options::{Branding, ExtraOptions, NoticeFormat, Options, SetupError, SignIn};
use crate::reference::Reference;
use crate::seal::Sealer;
use crate::smtp::Email;
use crate::throttle::Throttle;
use keygate_store::{Kind, Request, Store, StoreError};

/// How long a write waits to see its effect, so that the next page shows it.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(3);
const REPORTS_AT_ONCE: usize = 4;
const CHANGES_PER_MINUTE: u32 = 60;

pub struct Portal {
    pub(crate) namespace: String,
    pub(crate) directory: SharedDirectory,
    pub(crate) store: Arc<dyn Store>,
    /// `None` where visitors sign in with a form.
    pub(crate) provider: Option<Provider>,
    pub(crate) sealer: Sealer,
    pub(crate) console: Console,
    pub(crate) meter: Option<Meter>,
    pub(crate) gateway_url: Url,
    pub(crate) notify_url: Option<Url>,
    pub(crate) notify_format: Option<NoticeFormat>,
    pub(crate) email: Option<Email>,
    contact: Option<String>,
    pub(crate) global_policies: arc_swap::ArcSwap<Policies>,
    pub(crate) branding: Branding,
    /// Limits how often a visitor subscribes, and how often a subscription's keys are regenerated.
    pub(crate) throttle: Throttle,
    owner_locks: [Mutex<()>; 64],
    pub(crate) documents: Documents,
    /// A report of a Product reads all of a month from Redis, so only a few run at once.
    pub(crate) reports: Arc<Semaphore>,
}

/// A Subscription as the store has it now.
pub(crate) struct Subscription {
    pub summary: Arc<SubscriptionSummary>,
    pub metadata: ObjectMeta,
    pub spec: SubscriptionSpec,
    pub status: SubscriptionStatus,
    pub history: Vec<history::Entry>,
}

impl Portal {
    pub fn new(options: Options, store: Arc<dyn Store>) -> Result<Arc<Self>, SetupError> {
        Self::with_extras(options, ExtraOptions::default(), store)
    }

    pub fn with_extras(
        options: Options,
        extras: ExtraOptions,
        store: Arc<dyn Store>,
    ) -> Result<Arc<Self>, SetupError> {
        Ok(Arc::new(Self {
            directory: SharedDirectory::new(Directory::new(options.namespace.clone())),
            namespace: options.namespace,
            store,
            provider: match options.sign_in {
                SignIn::Form => None,
                SignIn::OpenId(settings) => Some(Provider::new(*settings, extras.provider)?),
            },
            sealer: Sealer::new(&options.secret)
                .ok_or(SetupError("no cookie key can be derived".into()))?,
            console: Console::new(options.gateway_url.clone(), options.console_url)?,
            meter: options.meter,
            gateway_url: options.gateway_url,
            notify_url: options.notify_url,
            notify_format: extras.notify_format,
            email: extras.email,
            contact: extras.contact,
            global_policies: Arc::new(options.global_policies).into(),
            branding: options.branding,
            throttle: Throttle::new(CHANGES_PER_MINUTE),
            owner_locks: std::array::from_fn(|_| Mutex::new(())),
            documents: Documents::new(),
            reports: Arc::new(Semaphore::new(REPORTS_AT_ONCE)),
        }))
    }

    /// The directory, which the caller must fill and keep up to date.
    pub fn directory(&self) -> SharedDirectory {
        self.directory.clone()
    }

    pub fn set_global_policies(&self, policies: Policies) {
        self.global_policies.store(Arc::new(policies));
    }

    /// Whom a visitor should ask for help.
    pub(crate) fn administrator(&self) -> String {
        let contact = self.contact.as_ref().map(|contact| format!(" ({contact})"));
        format!("the portal's administrator{}", contact.unwrap_or_default())
    }

    /// Whether a visitor may miss something if the provider does not verify their address.
    pub(crate) fn needs_verified_emails(&self) -> bool {
        self.provider.is_some()
            && (self.email.is_some() || self.directory.read().subscriptions.has_email_owners())
    }

    /// Makes this replica's changes for one owner run one at a time, so that each is checked against
    /// the result of the previous one.
    pub(crate) async fn lock_owner(&self, owner: &str) -> MutexGuard<'_, ()> {
        let mut hasher = DefaultHasher::new();
        owner.hash(&mut hasher);
        self.owner_locks[hasher.finish() as usize % self.owner_locks.len()].lock().await
    }

    pub(crate) fn limit_sources(&self, directory: &Directory, product: &Name) -> LimitSources {
        LimitSources::of_product(self.global_policies.load_full(), directory, product)
    }

    pub(crate) async fn reference(&self, api: Arc<Api>) -> Reference {
        let id = self.directory.read().catalogue.document_of(&api.name);
        let Some(id) = id else { return Reference { api, document: None, version: String::new() } };
        let version = id.version();
        Reference { api, document: Some(self.documents.get(id, &*self.store).await), version }
    }

    /// Reads a Subscription from the store. `name` may be untrusted text.
    pub(crate) async fn subscription(&self, name: &str) -> Result<Subscription, StoreError> {
        let is_name_byte =
            |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-.".contains(&byte);
        if name.len() > 253
            || !name.bytes().all(is_name_byte)
            || !name.starts_with(char::is_alphanumeric)
        {
            return Err(StoreError::Missing);
        }
        let found = self
            .store
            .ask(Kind::Subscription, &Name::new(&self.namespace, name), Request::Get)
            .await?;
        let found = found.filter(|object| object.metadata.deletion_timestamp.is_none());
        let read = found.and_then(|object| {
            Some(Subscription {
                summary: SubscriptionSummary::read(&object)?.into(),
                spec: SubscriptionSpec::deserialize(&object.data["spec"]).ok()?,
                status: SubscriptionStatus::deserialize(&object.data["status"]).unwrap_or_default(),
                history: history::last_changes(&object),
                metadata: object.metadata,
            })
        });
        read.ok_or(StoreError::Missing)
    }

    /// Reads the subscription's two keys. Returns `None` unless every gateway accepts both.
    pub(crate) async fn keys(
        &self,
        subscription: &Subscription,
    ) -> Result<Option<[Key; 2]>, StoreError> {
        let Subscription { summary, status, .. } = subscription;
        let is_enforced =
            summary.is_settled && status.progress.ready().is_some_and(|r| r.is_true());
        match is_enforced && summary.state == DisplayState::Active {
            true => self.stored_keys(subscription).await,
            false => Ok(None),
        }
    }

    /// Reads the keys that the subscription's status describes, whether or not they work now.
    pub(crate) async fn stored_keys(
        &self,
        Subscription { summary, status, .. }: &Subscription,
    ) -> Result<Option<[Key; 2]>, StoreError> {
        let Some(secret) = &status.secret_name else { return Ok(None) };
        let secret =
            match self.store.ask(Kind::Secret, &summary.name.sibling(secret), Request::Get).await {
                Ok(Some(secret)) if secret.metadata.resource_version == status.secret_version => {
                    secret
                }
                Ok(_) | Err(StoreError::Missing) => return Ok(None),
                Err(error) => return Err(error),
            };
        let [primary, secondary] = KeySlot::BOTH.map(|slot| {
            Key::parse(&ByteString::deserialize(&secret.data["data"][slot.secret_entry()]).ok()?.0)
        });
        Ok(primary.zip(secondary).map(Into::into))
    }

    /// Waits up to [`SETTLE_TIMEOUT`] for `condition`, and returns whether it became true.
    pub(crate) async fn wait_until(&self, condition: impl Fn(&Directory) -> bool) -> bool {
        let started = Instant::now();
        while !condition(&self.directory.read()) {
            if started.elapsed() > SETTLE_TIMEOUT {
                return false;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        true
    }
}
