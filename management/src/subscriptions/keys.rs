//! Reads, sets and regenerates keys.
//!
//! Only the operator writes a Subscription's Secret. So a chosen key goes into a temporary Secret,
//! which `keys.from` names until the operator has copied it. Then both are removed, and the key can be
//! regenerated like any other.

use std::time::Duration;

use http::StatusCode;
use k8s_openapi::ByteString;
use keygate_crds::history::Fingerprint;
use keygate_snapshot::{Key, KeySlot, Name, Snapshot};
use keygate_store::{Kind, Request};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::body::same_keys;
use super::stored::{MAX_ATTEMPTS, Stored, busy, look_up};
use crate::backend::Action;
use crate::call::Call;
use crate::error::{Error, Result};
use crate::id::digest;
use crate::response::Response;

pub(super) type ChosenKeys = [Option<Key>; 2];

fn chosen(keys: &ChosenKeys) -> impl Iterator<Item = (KeySlot, &Key)> {
    KeySlot::BOTH.into_iter().zip(keys).filter_map(|(slot, key)| Some((slot, key.as_ref()?)))
}

/// The keys that every gateway has, as `primaryKey` and `secondaryKey`. Also returns the latest version.
pub(super) async fn read(call: &Call, mut stored: Stored) -> Result<(Stored, Map<String, Value>)> {
    loop {
        let name = stored.status.secret_name.as_ref().map(|name| stored.shown.name.sibling(name));
        let secret = call
            .get(Kind::Secret, &name.unwrap_or(stored.spec.keys.secret(&stored.shown.name)))
            .await?;
        let is_enforced =
            |version: &Option<_>| version.is_some() && *version == stored.status.secret_version;
        if let Some(secret) = secret.filter(|secret| is_enforced(&secret.metadata.resource_version))
        {
            let keys = KeySlot::BOTH.map(KeySlot::secret_entry).into_iter().filter_map(|entry| {
                let key =
                    Key::parse(&ByteString::deserialize(&secret.data["data"][entry]).ok()?.0)?;
                Some((entry.into(), key.expose().into()))
            });
            return Ok((stored, keys.collect()));
        }
        let is_stuck = |reason: &str| {
            reason.contains("Key") || reason.contains("Secret") || reason == "InvalidSpec"
        };
        if let Some(verdict) = stored.verdict().filter(|verdict| is_stuck(&verdict.reason)) {
            return Err(Error::conflict(format!(
                "The subscription has no usable keys: {}",
                verdict.message
            )));
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
        let seen = stored.object.metadata.resource_version.clone();
        stored = stored
            .wait_until(call, |now| seen.is_none() || now.object.metadata.resource_version != seen)
            .await?;
    }
}

/// The message names no holder, which would tell somebody who has guessed a key whose it is.
fn taken(slot: KeySlot) -> Error {
    Error::conflict(format!(
        "{}: this key is in use, or has been regenerated away; choose another.",
        slot.secret_entry()
    ))
}

fn holds(snapshot: &Snapshot, name: &Name, slot: KeySlot, key: &Key) -> bool {
    snapshot
        .holder(&key.digest())
        .is_some_and(|own| own.subscription.name == *name && own.slot == slot)
}

/// Refuses a key that the operator would refuse, which would stop the subscription's other key too.
/// Returns whether any key differs from the present one.
pub(super) async fn check(
    call: &Call,
    name: &Name,
    found: Option<&Stored>,
    keys: &ChosenKeys,
) -> Result<bool> {
    let snapshot = call.backend.snapshot().await?;
    let directory = call.directory.read();
    let is_new =
        |(slot, key): &(KeySlot, &Key)| found.is_none() || !holds(&snapshot, name, *slot, key);
    for (slot, key) in chosen(keys).filter(is_new) {
        let (digest, all) = (key.digest(), directory.subscriptions.values().map(Box::as_ref));
        let fingerprint = Fingerprint::of(&digest);
        let is_revoked = || {
            all.chain(found.map(|own| &own.shown))
                .any(|own| own.regenerated_keys.contains(&fingerprint))
        };
        // The snapshot may still have a Subscription that has just been deleted.
        match snapshot
            .holder(&digest)
            .filter(|own| directory.subscriptions.contains_key(&own.subscription.name))
        {
            Some(own) if own.subscription.name != *name => return Err(taken(slot)),
            Some(own) if own.slot != slot && keys[own.slot.index()].is_none() => {
                return Err(same_keys());
            }
            None if is_revoked() => return Err(taken(slot)),
            _ => {}
        }
    }
    Ok(chosen(keys).any(|own| is_new(&own)))
}

/// Once the operator has settled: fails unless the Subscription has the keys.
pub(super) async fn confirm(call: &Call, name: &Name, keys: &ChosenKeys) -> Result<()> {
    let snapshot = call.backend.snapshot().await?;
    chosen(keys)
        .find(|(slot, key)| !holds(&snapshot, name, *slot, key))
        .map_or(Ok(()), |(slot, _)| Err(taken(slot)))
}

fn temporary_prefix(subscription: &Name) -> String {
    format!("keygate-chosen-{}-", digest(subscription.name(), 8))
}

pub(super) async fn create_temporary(
    call: &Call,
    subscription: &Name,
    keys: &ChosenKeys,
) -> Result<Name> {
    let name = subscription.sibling(&format!(
        "{}{:08x}",
        temporary_prefix(subscription),
        rand::random::<u32>()
    ));
    call.require(Action::on("delete", Kind::Secret, &name)).await?;
    let data: Value = chosen(keys)
        .map(|(slot, key)| (slot.secret_entry(), json!(ByteString(key.expose().into()))))
        .collect();
    let labels = json!({"keygate.dev/temporary": "true"});
    let metadata = json!({"namespace": name.namespace(), "name": name.name(), "labels": labels});
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "data": data});
    call.ask(Kind::Secret, &name, Request::Create(secret)).await.map(|_| name)
}

pub(super) async fn delete_temporary(call: &Call, name: &Name) {
    if let Err(error) = call.ask(Kind::Secret, name, Request::Delete).await
        && !error.is(StatusCode::NOT_FOUND)
    {
        tracing::warn!(error = error.message, "cannot delete the temporary Secret {name}");
    }
}

impl Stored {
    pub(super) fn source(&self) -> Option<Name> {
        self.spec.keys.from.as_ref().map(|from| self.shown.name.sibling(&from.secret_name))
    }

    /// The Secret of a call that is setting keys, or that was cut off while it did.
    pub(super) fn temporary(&self) -> Option<Name> {
        self.source()
            .filter(|source| source.name().starts_with(&temporary_prefix(&self.shown.name)))
    }

    /// Makes the keys that `source` supplies the Subscription's own. `rotation` is the `rotateEvery`
    /// that had to go while keys were supplied.
    pub(super) async fn release(self, call: &Call, source: &Name, rotation: Value) -> Result<Self> {
        let mut keys = json!({"from": null});
        if !rotation.is_null() {
            keys["rotateEvery"] = rotation;
        }
        let patch = |now: &Self| {
            (now.source().as_ref() == Some(source)).then(|| json!({"spec": {"keys": keys}}))
        };
        self.change(call, patch).await?.settled(call).await
    }

    /// Sees through another call's setting of keys, which that call may no longer be there to do.
    pub(super) async fn finish_setting_keys(self, call: &Call) -> Result<Self> {
        let Some(temporary) = self.temporary() else { return Ok(self) };
        let stored = self.settled(call).await?.release(call, &temporary, Value::Null).await?;
        delete_temporary(call, &temporary).await;
        Ok(stored)
    }
}

const SOURCE_ERRORS: [&str; 3] = ["KeyConflict", "KeySourceNotFound", "InvalidKeySource"];

pub(crate) async fn regenerate(call: &Call, id: &str, slot: KeySlot) -> Result<Response> {
    for _ in 0..MAX_ATTEMPTS {
        let before = look_up(call, id).await?.found()?.finish_setting_keys(call).await?;
        let number = before.spec.keys.regenerate.next(slot, &before.status);
        let mut keys = json!({"regenerate": {slot.as_str(): number}});
        // A supplied key cannot be regenerated. Without `keys.from` the other key stays as it is.
        // Nor can any key be while `keys.from` is refused.
        let is_refused = before.verdict().is_some_and(|own| SOURCE_ERRORS.contains(&&*own.reason));
        if is_refused || before.is_supplied(slot) || before.key(slot).is_none() {
            keys["from"] = Value::Null;
        }
        let Some(written) = before.patch(call, json!({"spec": {"keys": keys}})).await? else {
            continue;
        };
        let is_replaced = |now: &Stored| {
            now.key(slot).is_some_and(|key| key.regenerated >= number)
                && now.status.secret_version != before.status.secret_version
        };
        let stored = written.wait_until(call, is_replaced).await?;
        stored.wait_for_directory(call).await;
        return Ok(Response::empty(StatusCode::NO_CONTENT));
    }
    Err(busy())
}
