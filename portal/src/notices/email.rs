//! Goes round the subscriptions, and sends each email that is due.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use keygate_counters::Meter;
use keygate_snapshot::{Name, canonical_owner};
use serde_json::json;
use tokio::time::sleep;

use super::due::{self, Due, Event};
use super::letters::LetterContext;
use crate::annotations::EMAILED_QUOTAS;
use crate::decisions::ApprovalState;
use crate::directory::{Directory, DisplayState, SubscriptionSummary};
use crate::limits::QuotaUsage;
use crate::portal::Portal;
use crate::smtp::{Email, Letter, SendError, Session};
use keygate_store::{Kind, Request, StoreError};

const BATCH: usize = 200;
/// The pause before a round, and after each of its batches. Reading quotas asks Redis, so it is slower.
const ROUND_PAUSE: Duration = Duration::from_secs(1);
const DECISION_PAUSE: Duration = Duration::from_millis(20);
const QUOTA_PAUSE: Duration = Duration::from_millis(600);
const OUTAGE_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_DEFERRAL: Duration = Duration::from_secs(900);

pub(super) struct Mailer<'a> {
    portal: &'a Portal,
    own_url: &'a str,
    server: &'a Email,
    /// For each subscription whose email was deferred: when that was, and how long to wait.
    deferred: Mutex<HashMap<Name, (Instant, Duration)>>,
}

/// What an email could be about.
#[derive(Clone, Copy)]
enum Topic<'a> {
    Decision,
    Expiry,
    /// With the subscription that has used the quota.
    Quota(&'a QuotaUsage, &'a ApprovalState),
}

impl Topic<'_> {
    fn due(self, state: &ApprovalState) -> Option<Due> {
        let (summary, now) = (&state.summary, Timestamp::now());
        match self {
            Self::Decision => due::decision(state, now),
            Self::Expiry => due::expiry(summary, now),
            Self::Quota(usage, _) => due::quota(summary.emailed(EMAILED_QUOTAS), usage, now),
        }
    }
}

/// The oldest of `candidates` with the same address as `summary`. It stands for all of them in what
/// concerns their owner, so that one email is sent.
fn representative(
    summary: &SubscriptionSummary,
    candidates: impl Iterator<Item = Arc<SubscriptionSummary>>,
) -> Option<Arc<SubscriptionSummary>> {
    let same_address = candidates.filter(|other| other.address == summary.address);
    same_address.min_by_key(|other| (other.created, other.name.clone()))
}

impl<'a> Mailer<'a> {
    pub(super) fn new(portal: &'a Portal, own_url: &'a str, server: &'a Email) -> Self {
        Self { portal, own_url, server, deferred: Mutex::default() }
    }

    pub(super) async fn run(self) {
        tokio::join!(self.tell_of_decisions(), self.tell_of_quotas());
    }

    async fn tell_of_decisions(&self) {
        let mut last = None;
        loop {
            for state in self.next_batch(&mut last, DECISION_PAUSE).await {
                self.send_if_due(&state, Topic::Decision).await;
                self.send_if_due(&state, Topic::Expiry).await;
            }
        }
    }

    async fn tell_of_quotas(&self) {
        let mut last = None;
        while let Some(meter) = &self.portal.meter {
            for state in self.next_batch(&mut last, QUOTA_PAUSE).await {
                if state.summary.state == DisplayState::Active {
                    self.check_quotas(meter, &state).await;
                }
            }
        }
    }

    /// The subscriptions after `last` that have an address. With `None`, a new round begins.
    async fn next_batch(&self, last: &mut Option<Name>, pause: Duration) -> Vec<ApprovalState> {
        sleep(if last.is_some() { pause } else { ROUND_PAUSE }).await;
        let (directory, after) = (self.portal.directory.read(), last.take());
        let after = after.unwrap_or(Name::new("", ""));
        let count = if directory.is_ready() { BATCH } else { 0 };
        let batch: Vec<_> = directory.subscriptions.after(&after).take(count).collect();
        *last = batch.get(BATCH - 1).map(|summary| summary.name.clone());
        let reachable = batch.into_iter().filter(|summary| summary.address.is_some());
        reachable.map(|summary| ApprovalState::of(&directory, summary)).collect()
    }

    async fn check_quotas(&self, meter: &Meter, state: &ApprovalState) {
        let (portal, summary) = (self.portal, &state.summary);
        let sources = portal.limit_sources(&portal.directory.read(), &summary.product);
        for usage in sources.read_quotas(meter, summary).await.iter().flatten() {
            let recorder = {
                let directory = portal.directory.read();
                let owned = directory.subscriptions.owned_by(&canonical_owner(&summary.owner));
                let for_owner = usage.is_by_owner.then(|| representative(summary, owned.cloned()));
                ApprovalState::of(&directory, for_owner.flatten().as_ref().unwrap_or(summary))
            };
            self.send_if_due(&recorder, Topic::Quota(usage, state)).await;
        }
    }

    /// `state` is the directory's, of the subscription whose annotation records the email.
    async fn send_if_due(&self, state: &ApprovalState, topic: Topic<'_>) {
        let name = &state.summary.name;
        let is_deferred = |(since, wait): &(Instant, Duration)| since.elapsed() < *wait;
        if topic.due(state).is_none() || self.deferred().get(name).is_some_and(is_deferred) {
            return;
        }
        // Nothing is recorded until the server is ready, so an email waits out the server's outage.
        let mut session = match self.server.connect().await {
            Ok(session) => session,
            Err(error) => {
                tracing::warn!(error, "cannot use the SMTP server; emails wait until it works");
                return sleep(OUTAGE_PAUSE).await;
            }
        };
        match self.claim_and_send(&mut session, name, topic).await {
            Ok(()) | Err(StoreError::Conflict | StoreError::Missing) => {}
            Err(error) => {
                tracing::warn!(%error, "cannot note an email on Subscription {name}");
                self.defer(name);
            }
        }
        session.close().await;
    }

    async fn claim_and_send(
        &self,
        session: &mut Session<'_>,
        name: &Name,
        topic: Topic<'_>,
    ) -> Result<(), StoreError> {
        let subscription = self.portal.subscription(name.name()).await?;
        let state = self.portal.approval_state(&subscription.summary).await?;
        let Some(Due { annotation, value, event }) = topic.due(&state) else { return Ok(()) };
        let letter = event
            .and_then(|event| self.letter(&self.portal.directory.read(), &state, topic, event));
        self.portal.claim(&subscription, annotation, Some(&value)).await?;
        let Some(letter) = letter else { return Ok(()) };
        match session.send(letter).await {
            Ok(()) => tracing::info!(about = annotation, "sent an email: Subscription {name}"),
            Err(SendError::Final(error)) => {
                tracing::warn!(error, "an email about Subscription {name} is given up")
            }
            Err(SendError::Deferred(error)) => {
                tracing::warn!(error, "an email about Subscription {name} will be sent later");
                self.defer(name);
                let before = json!({annotation: state.summary.emailed(annotation)});
                let patch = Request::Patch(json!({"metadata": {"annotations": before}}));
                self.portal.store.ask(Kind::Subscription, name, patch).await?;
            }
        }
        Ok(())
    }

    fn letter(
        &self,
        directory: &Directory,
        state: &ApprovalState,
        topic: Topic,
        event: Event,
    ) -> Option<Letter> {
        let summary = &state.summary;
        if event == Event::Banned {
            let banned = ApprovalState::of_owner(directory, &summary.owner, &summary.product);
            representative(summary, banned.map(|state| state.summary))
                .filter(|first| first.name == summary.name)?;
        }
        let (quota, state) = match topic {
            Topic::Quota(usage, user) => (Some(usage), user),
            _ => (None, state),
        };
        let (portal_title, portal_url) = (&self.portal.branding.title, self.own_url);
        LetterContext { directory, state, quota, portal_title, portal_url }.letter(event)
    }

    fn deferred(&self) -> std::sync::MutexGuard<'_, HashMap<Name, (Instant, Duration)>> {
        self.deferred.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Each wait is twice the one before.
    fn defer(&self, name: &Name) {
        let mut deferred = self.deferred();
        deferred.retain(|_, (since, _)| since.elapsed() < 2 * LONGEST_DEFERRAL);
        let wait = deferred.get(name).map_or(ROUND_PAUSE, |(_, wait)| *wait) * 2;
        deferred.insert(name.clone(), (Instant::now(), wait.min(LONGEST_DEFERRAL)));
    }
}
