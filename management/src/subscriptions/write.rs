//! PUT and PATCH. A call either ends with its change enforced, or leaves the subscription as it was.

use http::StatusCode;
use jiff::Timestamp;
use keygate_crds::KeySource;
use keygate_snapshot::{KeySlot, Name, Scope, State};
use keygate_store::{Kind, Request};
use serde_json::{Map, Value, json};

use super::body::{ScopeId, Wanted};
use super::plan::{ApprovalChange, Plan, Situation};
use super::stored::{Lookup, MAX_ATTEMPTS, Stored, busy, look_up};
use super::{approvals, keys, read};
use crate::backend::Action;
use crate::call::Call;
use crate::entity::KEPT_PROPERTIES;
use crate::error::{Error, Result};
use crate::id::{self, AZURE_ID};
use crate::response::Response;

/// The reasons that only say which Approvals the operator has seen so far.
const DECIDED: [&str; 5] =
    ["Active", "AwaitingApproval", "Rejected", "Suspended", "SuspendedByPublisher"];

struct Write<'a> {
    call: &'a Call,
    id: &'a str,
    wanted: &'a Wanted,
    name: Name,
    /// `None` for a new Subscription.
    before: Option<Stored>,
    plan: Plan,
    /// Whether it may be left waiting for an Approval.
    may_wait: bool,
    sets_keys: bool,
}

pub(crate) async fn write(call: &Call, id: &str, is_put: bool) -> Result<Response> {
    let wanted = &Wanted::read(&call.body, &call.place, is_put)?;
    for _ in 0..MAX_ATTEMPTS {
        let write = Write::prepare(call, id, wanted, is_put).await?;
        let status = if write.before.is_none() { StatusCode::CREATED } else { StatusCode::OK };
        if let Some(stored) = write.run().await? {
            stored.wait_for_directory(call).await;
            return Ok(read::with_keys_if_allowed(call, stored).await?.with_status(status));
        }
    }
    Err(busy())
}

async fn resolve(call: &Call, scope: &ScopeId) -> Result<Scope> {
    let Some((kind, namespace, id)) = scope else { return Ok(Scope::AllApis) };
    call.catch_up(|directory| !matches!(directory.offer(*kind, namespace, id), Ok(None))).await;
    let directory = call.directory.read();
    if let Some(offer) = directory.offer(*kind, namespace, id)? {
        return Ok(if *kind == Kind::Product { Scope::Product } else { Scope::Api }(
            offer.name.clone(),
        ));
    }
    // The import makes one Api of an API's versions, and one imported under another name has its Azure id.
    let alike = directory.offers_in(*kind, namespace).find(|own| {
        own.name.name() == id || own.id.split(',').any(|part| part.eq_ignore_ascii_case(id))
    });
    Err(Error::invalid(
        "scope",
        match alike {
            Some(offer) => {
                format!("no {kind} has this id; that of {kind} {} is {}", offer.name, offer.id)
            }
            None => format!(
                "the namespace {namespace} has no {kind} with this id; create it, or correct the resource group"
            ),
        },
    ))
}

/// A JSON merge patch that turns `before` into `after`.
fn difference(before: &Value, after: &Value) -> Value {
    let (Value::Object(old), Value::Object(new)) = (before, after) else { return after.clone() };
    let changed = old.keys().chain(new.keys()).filter(|name| old.get(*name) != new.get(*name));
    changed.map(|name| (name.clone(), difference(&before[name], &after[name]))).collect()
}

/// All that this API writes of a Subscription, as a patch has it.
fn writable(spec: &keygate_crds::SubscriptionSpec, kept: Map<String, Value>) -> Value {
    let kept = (!kept.is_empty()).then(|| (KEPT_PROPERTIES, Value::from(kept).to_string()));
    let mut spec = json!(spec);
    if spec["keys"].is_null() {
        spec["keys"] = json!({});
    }
    json!({"metadata": {"annotations": Value::from_iter(kept)}, "spec": spec})
}

impl Stored {
    /// The patch that makes it `wanted`, unless it is.
    fn patch_to(&self, wanted: &Value) -> Option<Value> {
        let found = writable(&self.spec, self.shown.kept());
        (found != *wanted).then(|| difference(&found, wanted))
    }
}

impl<'a> Write<'a> {
    /// Reads and checks all that can be before anything is written.
    async fn prepare(
        call: &'a Call,
        id: &'a str,
        wanted: &'a Wanted,
        is_put: bool,
    ) -> Result<Self> {
        let (name, mut before) = match look_up(call, id).await? {
            Lookup::Found(stored) => (stored.shown.name.clone(), Some(*stored)),
            _ if !is_put => return Err(Error::not_found("Subscription")),
            Lookup::Absent(name) if id::is_allowed(id) => (name, None),
            Lookup::Absent(_) => {
                return Err(Error::invalid(
                    "sid",
                    "write at most 256 characters, and none of *#&+:<>?",
                ));
            }
            Lookup::Deleting => {
                return Err(Error::conflict(
                    "The subscription is being deleted; wait for its finalizers.",
                ));
            }
        };
        call.require(match before {
            Some(_) => Action::on("patch", Kind::Subscription, &name),
            None => Action::on_all("create", Kind::Subscription, name.namespace()),
        })
        .await?;
        call.check_etag(before.as_ref().map(|own| &*own.shown.etag))?;
        let has_keys = wanted.keys.iter().any(Option::is_some);
        if has_keys {
            // Whether a key is taken is told only to those who may set one.
            call.require(Action::on_all("create", Kind::Secret, name.namespace())).await?;
            call.require(Action::on("patch", Kind::Subscription, &name)).await?;
            if let Some(stored) = before.take() {
                before = Some(stored.finish_setting_keys(call).await?);
            }
        }
        let is_settled = before.as_ref().is_some_and(|own| own.verdict().is_some());
        let sets_keys = has_keys
            && (keys::check(call, &name, before.as_ref(), &wanted.keys).await? || !is_settled);
        let scope = &match (&wanted.scope, &before) {
            (Some(scope), _) => resolve(call, scope).await?,
            (None, before) => {
                before.as_ref().ok_or_else(|| Error::not_found("Subscription"))?.shown.scope.clone()
            }
        };
        let (spec, kept) =
            before.as_ref().map(|own| (own.spec.clone(), own.shown.kept())).unwrap_or_default();
        let approvals = approvals::applying_to(
            call,
            &name,
            wanted.owner.as_ref().unwrap_or(&spec.owner),
            scope,
        )
        .await?;
        let needs_approval = matches!(scope, Scope::Product(product)
            if call.directory.read().offers(Kind::Product).get(product).is_some_and(|own| own.needs_approval));
        let may_wait = needs_approval
            && wanted.state.map_or(approvals.is_empty(), |state| state == State::Submitted);
        let plan = Situation {
            name: &name,
            spec,
            kept,
            scope,
            needs_approval,
            approvals,
            now: Timestamp::now(),
        }
        .plan(wanted)?;
        for change in &plan.approvals {
            change.require_right(call).await?;
        }
        Ok(Self { call, id, wanted, name, before, plan, may_wait, sets_keys })
    }

    /// `None` if another writer has come first.
    async fn run(self) -> Result<Option<Stored>> {
        let temporary = match self.sets_keys {
            true => Some(keys::create_temporary(self.call, &self.name, &self.wanted.keys).await?),
            false => None,
        };
        let mut applied = Vec::new();
        let outcome = match self.start(temporary.as_ref(), &mut applied).await {
            Ok(Some(written)) => {
                self.finish(written, temporary.as_ref(), &mut applied).await.map(Some)
            }
            other => other,
        };
        // After such an error the Subscription may name the Secret, and would stop working without it.
        let is_in_doubt = outcome.as_ref().is_err_and(|error| {
            error.status.is_server_error() || error.is(StatusCode::UNAUTHORIZED)
        });
        if !is_in_doubt && !matches!(outcome, Ok(Some(_))) {
            for change in applied.iter().rev() {
                change.reversed().apply(self.call, self.id).await?;
            }
        }
        if let Some(temporary) = temporary.filter(|_| !is_in_doubt) {
            keys::delete_temporary(self.call, &temporary).await;
        }
        outcome
    }

    async fn change_approvals(
        &self,
        restricting: bool,
        applied: &mut Vec<ApprovalChange>,
    ) -> Result<()> {
        for change in self.plan.approvals.iter().filter(|change| change.restricts() == restricting)
        {
            change.apply(self.call, self.id).await?;
            applied.push(change.clone());
        }
        Ok(())
    }

    /// Writes the Subscription. `None` if it has changed since it was read.
    async fn start(
        &self,
        temporary: Option<&Name>,
        applied: &mut Vec<ApprovalChange>,
    ) -> Result<Option<Stored>> {
        let (call, mut spec) = (self.call, self.plan.spec.clone());
        if let Some(temporary) = temporary {
            (spec.keys.from, spec.keys.rotate_every) =
                (Some(KeySource { secret_name: temporary.name().into() }), None);
        }
        let mut object = writable(&spec, self.plan.kept.clone());
        let Some(before) = &self.before else {
            self.change_approvals(true, applied).await?;
            (object["apiVersion"], object["kind"]) =
                (Kind::Subscription.resource().api_version.into(), "Subscription".into());
            let metadata = &mut object["metadata"];
            (metadata["namespace"], metadata["name"]) =
                (self.name.namespace().into(), self.name.name().into());
            if self.id != self.name.name() {
                metadata["annotations"][AZURE_ID] = self.id.into();
            }
            return Stored::send(call, &self.name, Request::Create(object)).await;
        };
        if let Some(preparation) = self.preparation(before) {
            let Some(prepared) = before.patch(call, preparation).await? else { return Ok(None) };
            let prepared = prepared.settled(call).await?;
            self.change_approvals(true, applied).await?;
            return prepared.change(call, |now| now.patch_to(&object)).await.map(Some);
        }
        // If only an Approval changes, an empty patch still finds out that nobody has come first.
        let patch = before
            .patch_to(&object)
            .or_else(|| (!self.plan.approvals.is_empty()).then(|| json!({})));
        let Some(patch) = patch else { return before.again(call).await.map(Some) };
        self.change_approvals(true, applied).await?;
        before.patch_same_spec(call, patch).await
    }

    /// A patch that has to be enforced before the change itself is written.
    fn preparation(&self, before: &Stored) -> Option<Value> {
        let mut spec = Map::new();
        // The operator says that a Subscription awaits approval without waiting for the gateways.
        if self.may_wait && before.status.state == Some(State::Active) {
            spec.insert("state".into(), "Suspended".into());
        }
        // A supplied key that the next source lacks would be replaced.
        let is_kept =
            |slot: KeySlot| self.wanted.keys[slot.index()].is_none() && before.is_supplied(slot);
        if self.sets_keys && KeySlot::BOTH.into_iter().any(is_kept) {
            spec.insert("keys".into(), json!({"from": null}));
        }
        (!spec.is_empty()).then(|| json!({"spec": spec}))
    }

    /// Waits until the change is enforced, and undoes it if the operator refuses it.
    async fn finish(
        &self,
        written: Stored,
        temporary: Option<&Name>,
        applied: &mut Vec<ApprovalChange>,
    ) -> Result<Stored> {
        let (call, generation) = (self.call, written.generation());
        let approved = self.change_approvals(false, applied).await;
        let stored = written
            .wait_until(call, |now| {
                now.verdict().is_some()
                    && (approved.is_err() || now.generation() > generation || self.is_done(now))
            })
            .await?;
        // A later write has built on this one, and answers for the result.
        let is_latest = stored.generation() == generation;
        let mut outcome =
            approved.and(self.refusal(&stored).filter(|_| is_latest).map_or(Ok(()), Err));
        if outcome.is_ok() && self.sets_keys {
            outcome = keys::confirm(call, &self.name, &self.wanted.keys).await;
        }
        match (outcome, temporary) {
            (Err(error), _) if is_latest && error.status.is_client_error() => {
                self.undo(stored).await.and(Err(error))
            }
            (outcome, Some(temporary)) => {
                let released = stored
                    .release(call, temporary, json!(self.plan.spec.keys.rotate_every))
                    .await?;
                outcome.map(|()| released)
            }
            (outcome, None) => outcome.map(|()| stored),
        }
    }

    /// An Approval does not change the Subscription's generation, so its status may be from before.
    fn is_done(&self, now: &Stored) -> bool {
        let (Some(verdict), Some(state)) = (now.verdict(), self.wanted.state) else { return true };
        let is_early = DECIDED.contains(&&*verdict.reason)
            || verdict.reason == "LimitReached" && state == State::Rejected;
        now.shown.state == state || !is_early
    }

    /// A change that only stops calls or renames is never undone.
    fn refusal(&self, now: &Stored) -> Option<Error> {
        let verdict =
            now.verdict().filter(|own| !own.is_true() && own.reason != "AwaitingApproval")?;
        let asks_for_more = self.sets_keys
            || self.wanted.state == Some(State::Active)
            || self.before.as_ref().is_none_or(|before| {
                (&before.shown.scope, &before.shown.owner) != (&now.shown.scope, &now.shown.owner)
            });
        match verdict.reason.as_str() {
            _ if !asks_for_more => None,
            "KeyConflict" if self.sets_keys => None,
            "LimitReached" => Some(Error::refused(format!(
                "Subscriptions limit reached for same user. {}",
                verdict.message
            ))),
            reason => {
                Some(Error::refused(format!("The operator says {reason}: {}", verdict.message)))
            }
        }
    }

    async fn undo(&self, mut stored: Stored) -> Result<()> {
        let (call, generation) = (self.call, stored.generation());
        if let Some(before) = &self.before {
            let original = writable(&before.spec, before.shown.kept());
            let patch =
                |now: &Stored| now.patch_to(&original).filter(|_| now.generation() == generation);
            stored.change(call, patch).await?.settled(call).await?.wait_for_directory(call).await;
            return Ok(());
        }
        while stored.generation() == generation {
            match call.backend.delete(&call.token, Kind::Subscription, &stored.object).await {
                Err(error) if error.is(StatusCode::CONFLICT) => stored = stored.again(call).await?,
                // It admits no call as it is.
                Err(error) => {
                    tracing::warn!(
                        error = error.message,
                        "cannot delete the refused Subscription {}",
                        self.name
                    );
                    return Ok(());
                }
                Ok(()) => break,
            }
        }
        call.catch_up(|directory| !directory.subscriptions.contains_key(&self.name)).await;
        Ok(())
    }
}
