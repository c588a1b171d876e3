//! A Subscription as the backend has it now.

use std::time::Duration;

use http::StatusCode;
use keygate_crds::reading::read_spec;
use keygate_crds::{Condition, KeyStatus, SubscriptionSpec, SubscriptionStatus};
use keygate_snapshot::{KeySlot, Name};
use keygate_store::{Kind, Request};
use kube::core::DynamicObject;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::call::Call;
use crate::directory::ambiguous;
use crate::entity::Subscription;
use crate::error::{Error, Result};
use crate::id::{derived_name, is_name};

/// How often a change is tried while others change the same object.
pub(super) const MAX_ATTEMPTS: usize = 50;
/// How long a change is seen through. Its caller has had a 504 long before.
const PATIENCE: Duration = Duration::from_secs(600);
const SHORTEST_POLL: Duration = Duration::from_millis(10);
const LONGEST_POLL: Duration = Duration::from_secs(2);

pub(super) struct Stored {
    pub object: DynamicObject,
    pub spec: SubscriptionSpec,
    pub status: SubscriptionStatus,
    pub shown: Subscription,
}

pub(super) enum Lookup {
    Found(Box<Stored>),
    /// With the name that a Subscription with the id would get.
    Absent(Name),
    /// It is deleted, and a finalizer keeps it.
    Deleting,
}

impl Lookup {
    pub(super) fn found(self) -> Result<Stored> {
        if let Self::Found(stored) = self {
            Ok(*stored)
        } else {
            Err(Error::not_found("Subscription"))
        }
    }
}

pub(super) fn busy() -> Error {
    Error::conflict("Others keep changing this subscription. Send the call again.")
}

pub(super) async fn look_up(call: &Call, id: &str) -> Result<Lookup> {
    let namespace = &call.place.service;
    let mut names: Vec<_> = call.directory.read().renamed(namespace, id).cloned().collect();
    let (mut found, mut free) = (Vec::new(), None);
    // The derived name is used only if the id cannot be the name, or another id has that name.
    for name in is_name(id).then(|| id.to_owned()).into_iter().chain([derived_name(id)]) {
        let name = Name::new(namespace, &name);
        names.retain(|own| *own != name);
        match Stored::get(call, &name).await? {
            Some(other) if other.shown.id != id => continue,
            Some(stored) => found.push(stored),
            None => free = Some(name),
        }
        break;
    }
    call.directory.read().ensure_has(Kind::Subscription, namespace)?;
    for name in names {
        found.extend(Stored::get(call, &name).await?.filter(|stored| stored.shown.id == id));
    }
    match (found.pop(), found.pop()) {
        (Some(one), Some(other)) => Err(ambiguous(Kind::Subscription, &one.shown.name, &other.shown.name)),
        (Some(one), _) if one.object.metadata.deletion_timestamp.is_some() => Ok(Lookup::Deleting),
        (Some(one), _) => Ok(Lookup::Found(one.into())),
        (None, _) => free.map(Lookup::Absent).ok_or_else(|| {
            Error::conflict(format!("Subscription {} has another id, and the name that this one needs; choose another id.", derived_name(id)))
        }),
    }
}

impl Stored {
    fn read(object: DynamicObject) -> Self {
        let (spec, _) = read_spec(&object.data["spec"]);
        let status = SubscriptionStatus::deserialize(&object.data["status"]).unwrap_or_default();
        Self { shown: Subscription::read(&object), object, spec, status }
    }

    async fn get(call: &Call, name: &Name) -> Result<Option<Self>> {
        Ok(call.get(Kind::Subscription, name).await?.map(Self::read))
    }

    /// The same object, as it is now.
    pub(super) async fn again(&self, call: &Call) -> Result<Self> {
        let now = Self::get(call, &self.shown.name).await?.filter(|now| {
            let metadata = &now.object.metadata;
            metadata.uid == self.object.metadata.uid && metadata.deletion_timestamp.is_none()
        });
        now.ok_or_else(|| Error::conflict("The subscription has been deleted meanwhile."))
    }

    /// `None` if another writer has come first.
    pub(super) async fn send(call: &Call, name: &Name, request: Request) -> Result<Option<Self>> {
        match call.ask(Kind::Subscription, name, request).await {
            Ok(Some(object)) => Ok(Some(Self::read(object))),
            Ok(None) => Self::get(call, name).await,
            Err(error) if error.is(StatusCode::CONFLICT) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// `None` if the object has changed since it was read.
    pub(super) async fn patch(&self, call: &Call, mut patch: Value) -> Result<Option<Self>> {
        patch["metadata"]["resourceVersion"] = json!(self.object.metadata.resource_version);
        Self::send(call, &self.shown.name, Request::Patch(patch)).await
    }

    /// Like `patch`, but a new status, which this call's own Approval may cause, is no change.
    pub(super) async fn patch_same_spec(&self, call: &Call, patch: Value) -> Result<Option<Self>> {
        let mut patched = self.patch(call, patch.clone()).await?;
        while patched.is_none() {
            let now = self.again(call).await?;
            if now.generation() != self.generation() || now.shown.kept() != self.shown.kept() {
                break;
            }
            patched = now.patch(call, patch.clone()).await?;
        }
        Ok(patched)
    }

    /// Sends the patch that `make` gives for the latest version, unless it gives none.
    pub(super) async fn change(
        mut self,
        call: &Call,
        make: impl Fn(&Self) -> Option<Value>,
    ) -> Result<Self> {
        for _ in 0..MAX_ATTEMPTS {
            let Some(patch) = make(&self) else { return Ok(self) };
            if let Some(changed) = self.patch(call, patch).await? {
                return Ok(changed);
            }
            self = self.again(call).await?;
        }
        Err(busy())
    }

    pub(super) fn generation(&self) -> i64 {
        self.object.metadata.generation.unwrap_or_default()
    }

    pub(super) fn key(&self, slot: KeySlot) -> Option<&KeyStatus> {
        self.status.key(slot)
    }

    pub(super) fn is_supplied(&self, slot: KeySlot) -> bool {
        self.key(slot).is_some_and(|key| key.supplied)
    }

    /// The operator's word on this generation, once that is not just on its way to the gateways.
    pub(super) fn verdict(&self) -> Option<&Condition> {
        let progress = Some(&self.status.progress)
            .filter(|own| own.observed_generation >= self.generation())?;
        let in_transit = ["Propagating", "NoGateway", "PublishFailed", "SecretUnavailable"];
        progress.ready().filter(|ready| !in_transit.contains(&ready.reason.as_str()))
    }

    pub(super) async fn wait_until(
        mut self,
        call: &Call,
        is_done: impl Fn(&Self) -> bool,
    ) -> Result<Self> {
        let started = Instant::now();
        while !is_done(&self) {
            if started.elapsed() > PATIENCE {
                return Err(Error::timed_out("The change is written, and is still not enforced."));
            }
            tokio::time::sleep((started.elapsed() / 5).clamp(SHORTEST_POLL, LONGEST_POLL)).await;
            match self.again(call).await {
                Err(error) if error.is(StatusCode::SERVICE_UNAVAILABLE) => {}
                now => self = now?,
            }
        }
        Ok(self)
    }

    pub(super) async fn settled(self, call: &Call) -> Result<Self> {
        self.wait_until(call, |now| now.verdict().is_some()).await
    }

    /// So that the caller's next list from this replica has the change.
    pub(super) async fn wait_for_directory(&self, call: &Call) {
        let Subscription { name, etag, .. } = &self.shown;
        call.catch_up(|directory| {
            directory.subscriptions.get(name).is_some_and(|own| own.etag == *etag)
        })
        .await;
    }
}
